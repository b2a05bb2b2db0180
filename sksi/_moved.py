"""Where modules were in earlier releases. Programs import them there, and pickles name them."""

import sys
from importlib import import_module

_MOVED = {
    "columns": "data.columns",
    "design": "data.design",
    "lineage": "data.lineage",
    "responses": "data.responses",
    "roles": "fitting.roles",
    "scoring": "cluster.scoring",
    "tables": "data.tables",
    "testable": "inference.testable",
}


def keep_old_paths() -> None:
    for old, new in _MOVED.items():
        module = sys.modules[f"sksi.{old}"] = import_module(f"sksi.{new}")
        setattr(sys.modules["sksi"], old, module)
