"""The package as a whole: its layers, and what importing it does."""

import ast
import subprocess
import sys
from graphlib import TopologicalSorter
from importlib.util import resolve_name
from pathlib import Path

import sksi
from sksi.numerics import jit

PACKAGE = Path(sksi.__file__).parent


def imports():
    """For each module, the full names that it imports."""
    found = {}
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        names = found[".".join(parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                module = resolve_name("." * node.level + (node.module or ""), ".".join(parts[:-1]))
                names.update(f"{module}.{alias.name}" for alias in node.names)
    return found


def test_there_are_no_import_cycles():
    found = imports()
    graph = {
        module: {name if name in found else name.rpartition(".")[0] for name in names} & set(found)
        for module, names in found.items()
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(found)


def test_the_two_sides_of_inference_share_only_its_lower_layers():
    sides = ("sksi.inference.regression", "sksi.inference.clustering")
    for module, names in imports().items():
        used = {side for side in sides for name in names if name.startswith(side)}
        if module.startswith((*sides, "sksi.inference.regions", "sksi.design", "sksi.diagnostics")):
            assert all(module.startswith(side) for side in used), module


def test_private_scikit_learn_is_in_one_module():
    users = {
        m
        for m, names in imports().items()
        if any(n.startswith("sklearn") and "._" in n for n in names)
    }
    assert users == {"sksi._compat"}


def test_importing_compiles_nothing_and_needs_no_extra():
    code = """
import gc, sys, numba, sksi
kernels = [x for x in gc.get_objects() if type(x).__name__ == "CPUDispatcher"]
assert len(kernels) > 20 and not any(kernel.signatures for kernel in kernels)
assert not {"matplotlib", "diptest", "dask", "sksurv", "anndata"} & set(sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_loops_compile_where_no_cache_can_be_written():
    namespace = {}
    exec("def double(x): return 2 * x", namespace)  # It has no file, and so no place for a cache.
    assert jit.compiled(namespace["double"])(21) == 42
