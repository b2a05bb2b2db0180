"""Work is refused if it would pass a limit that the system has set on the process."""

import sys

import pytest
from scipy import sparse

from sksi.data import matrices
from sksi.exceptions import TooLargeError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="The limits are Linux's.")
#: Work on a dense copy of this takes 0.32 GB.
TABLE = sparse.eye(10_000, 1000, format="csr")


@pytest.fixture
def system(tmp_path, monkeypatch):
    """A process that already holds 100 MB."""
    import resource

    pages = 10**8 // resource.getpagesize()
    (tmp_path / "statm").write_text(f"{pages} {pages} 0")
    (tmp_path / "cgroup").write_text("4:memory:/job/task\n0::/job/task\n")
    monkeypatch.setattr(matrices, "_PROCESS", tmp_path)
    monkeypatch.setattr(matrices, "_CGROUPS", tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "name", ["memory.max", "job/task/memory.max", "memory/job/memory.limit_in_bytes"]
)
def test_the_limit_of_a_control_group(system, name):
    (system / name).parent.mkdir(parents=True, exist_ok=True)
    for enough in ("max\n", "500000000\n"):
        (system / name).write_text(enough)
        matrices.check_dense_work(TABLE, "X")
    (system / name).write_text("400000000\n")
    with pytest.raises(TooLargeError, match=r"0\.32 GB.* 0\.3 GB"):
        matrices.densified(TABLE, "X")


def test_the_limit_of_the_address_space(system, monkeypatch):
    monkeypatch.setattr("resource.getrlimit", lambda _: (4 * 10**8,) * 2)
    with pytest.raises(TooLargeError, match=r"0\.32 GB.* 0\.3 GB"):
        matrices.densified(TABLE, "X")
