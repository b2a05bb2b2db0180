"""Read the stored releases, or store another: python -m tests.releases.corpus COMMIT.

The commit's own code runs every program that it can, and its pickles and tables go into one
archive in ``stored/``. With ``next`` for COMMIT, the working tree stores what no release has:
new programs, corrected tables, and pickles that name a new class.

What is pickled depends on scikit-learn too. With one that is newer than the oldest supported, a
second archive gets the programs whose pickles then name more classes.

An archive is compressed as a whole, since most programs pickle the same data. Those of the first
three releases are zip files.
"""

import inspect
import io
import json
import os
import pickle
import re
import subprocess
import sys
import tarfile
import tempfile
import warnings
import zipfile
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import sklearn
from packaging.version import Version

ROOT = Path(__file__).resolve().parents[2]
STORED = Path(__file__).parent / "stored"
API = STORED / "api.json"
LAST_RELEASE, UNRELEASED, OLDEST_SKLEARN = "1c75c18", "next", "1.7"
SKLEARN = ".".join(sklearn.__version__.split(".")[:2])


@dataclass(frozen=True)
class Stored:
    """What one release made of one program. `pickled` holds the fitted object and its result.

    `notes` are those that the result had then. The zip files do not list them.
    """

    pickled: bytes
    table: pd.DataFrame
    notes: list | None

    def load(self):
        return _Reader(self.pickled).load()


class _Reader(pickle.Unpickler):
    """Notes the `names` of sksi that a pickle asks for."""

    def __init__(self, pickled):
        super().__init__(io.BytesIO(pickled))
        self.names = set()

    def find_class(self, module, name):
        if module.partition(".")[0] == "sksi":
            self.names.add(f"{module}.{name}")
        # scikit-learn 1.7 pickles its compiled losses under a name that 1.9 does not have.
        return super().find_class("sklearn._loss._loss" if module == "_loss" else module, name)

    def load(self):
        with warnings.catch_warnings(action="ignore"):  # It was another scikit-learn.
            return super().load()


def _members(path):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            return {name: archive.read(name) for name in archive.namelist()}
    with tarfile.open(path) as archive:
        return {member.name: archive.extractfile(member).read() for member in archive}


def _write(path, members):
    with tarfile.open(path, "w:xz", preset=9) as archive:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(content)
            archive.addfile(member, io.BytesIO(content))


def read(path):
    """What an archive holds of each program, by the program's name."""
    members = _members(path)
    notes = json.loads(members.get("notes.json", "{}"))
    return {
        name: Stored(members[f"{name}.pickle"], pd.DataFrame(table), notes.get(name))
        for name, table in json.loads(members["tables.json"]).items()
    }


def archives():
    """The archives by release and version of scikit-learn. Those of a later one may not open."""
    found = {
        re.fullmatch(r"(\w+)-sklearn(\d+\.\d+)\..+", path.name).groups(): path
        for path in sorted(STORED.glob("*-sklearn*"))
    }
    return {key: read(path) for key, path in found.items() if Version(key[1]) <= Version(SKLEARN)}


def table_of(result):
    """Plain columns, as JSON keeps them."""
    if hasattr(result, "to_frame"):
        columns = result.to_frame().to_dict("list")
    else:
        columns = {name: getattr(result, name).tolist() for name in ("pvalues", "pvalues_naive")}
    return json.loads(json.dumps(columns))


def names_in(pickled):
    """The classes and functions of sksi that a pickle names, as it names them."""
    (reader := _Reader(pickled)).load()
    return reader.names


def differences(table, stored):
    """The stored columns that the table does not have, up to the line search's tolerance."""
    table, found = pd.DataFrame(table), []
    for name in stored:
        tolerance = 2e-3 if re.match("pvalue|ci_|estimate_adjusted|mc_", name) else 1e-5
        try:
            pd.testing.assert_series_equal(table[name], stored[name], rtol=tolerance, atol=1e-300)
        except (AssertionError, KeyError):
            found.append(name)
    return found


def public_api():
    """For each public name, the names of its arguments, and of its methods with theirs."""
    import sksi

    def arguments(owner):
        listed = inspect.signature(owner).parameters.values() if inspect.isfunction(owner) else ()
        return [own.name for own in listed if own.kind is not own.VAR_KEYWORD]

    found = {}
    for name in sksi.__all__:
        found[name] = arguments(owner := getattr(sksi, name))
        for base in getattr(owner, "__mro__", ()):
            for member in vars(base) if base.__module__.startswith("sksi") else ():
                if member == "__init__" or not member.startswith("_"):
                    own = getattr(owner, member, None)
                    found[f"{name}.{member}"] = arguments(getattr(own, "__func__", own))
    return found


def _run_programs(release):
    """In a process whose sksi is that release."""
    from tests.releases.programs import PROGRAMS

    outcomes = {}
    for name, program in PROGRAMS.items():
        try:
            result = program.test(fitted := program.make())
        except (ValueError, TypeError) as error:
            print(f"{release} cannot run {name!r}: {str(error)[:150]}")
        else:
            pickled = pickle.dumps((fitted, result), protocol=5)
            outcomes[name] = Stored(pickled, table_of(result), getattr(result, "notes", None))
    if release != UNRELEASED:
        API.write_text(json.dumps(public_api()) + "\n")
    path = STORED / f"{release}-sklearn{SKLEARN}.tar.xz"
    path.unlink(missing_ok=True)
    if release == UNRELEASED or SKLEARN != OLDEST_SKLEARN:
        stored = archives().items()
        earlier = [own for key, own in stored if release in (UNRELEASED, key[0])]
        latest = [own for key, own in stored if key[0] in (release, LAST_RELEASE)]
        outcomes = _new_among(outcomes, earlier, latest)
    print(f"{release}: {len(outcomes)} programs to store")
    if not outcomes:
        return
    members = {f"{name}.pickle": outcome.pickled for name, outcome in outcomes.items()}
    for file, part in (("tables.json", "table"), ("notes.json", "notes")):
        members[file] = json.dumps({k: getattr(v, part) for k, v in outcomes.items()}).encode()
    _write(path, members)


def _new_among(outcomes, earlier, latest):
    known = {x for own in earlier for stored in own.values() for x in names_in(stored.pickled)}
    new = {}
    for name, outcome in outcomes.items():
        tables = [archive[name].table for archive in latest if name in archive]
        is_stored = any(not differences(outcome.table, table) for table in tables)
        if names_in(outcome.pickled) - known or not is_stored:
            new[name] = outcome
            known |= names_in(outcome.pickled)
    return new


def store(commit):
    with tempfile.TemporaryDirectory() as folder:
        if commit != UNRELEASED:
            source = subprocess.check_output(["git", "archive", commit, "sksi"], cwd=ROOT)
            with tarfile.open(fileobj=io.BytesIO(source)) as archive:
                archive.extractall(folder, filter="data")
        path = os.pathsep.join([folder, str(ROOT), os.environ.get("PYTHONPATH", "")])
        code = f"from tests.releases.corpus import _run_programs; _run_programs({commit!r})"
        environment = os.environ | {"PYTHONPATH": path}
        subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, check=True)


if __name__ == "__main__":
    store(sys.argv[1])
