"""Large or sparse matrices: work on them in pieces, and refuse what would not fit in memory."""

import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import sparse

from ..exceptions import TooLargeError
from ..numerics.jit import Array, compiled

_VARIABLE = "SKSI_MEMORY_LIMIT_GB"
_PROCESS, _CGROUPS = Path("/proc/self"), Path("/sys/fs/cgroup")
#: Work on a dense table takes about so many copies of it.
_COPIES = 4
#: How many numbers are converted at a time, so that nothing needs another copy of X.
_CHUNK = 2_000_000


@dataclass(frozen=True, eq=False)
class NamedMatrix:
    """A sparse matrix with the labels of its rows and columns, such as AnnData holds."""

    values: Any
    index: Any
    columns: Any

    @property
    def shape(self) -> tuple[int, int]:
        return tuple(self.values.shape)


def check_memory(n_bytes: float, what: str, advice: str) -> None:
    """Raise if `what` needs more than the process can get, or than a limit of 8 GB by default."""
    limit = float(os.environ.get(_VARIABLE, 8)) * 1e9
    room = min(limit, _room()) if _CHUNK < n_bytes <= limit else limit
    if n_bytes > room:
        remedy = "give it more memory" if room < limit else f"raise the environment's {_VARIABLE}"
        raise TooLargeError(
            f"{what} needs about {n_bytes / 1e9:.3g} GB, and this process may take only "
            f"{room / 1e9:.3g} GB. {advice}, or {remedy}."
        )


def _room() -> float:
    """Return the bytes that the machine, its control groups and ``ulimit -v`` leave to us."""
    if sys.platform != "linux" or not (_PROCESS / "cgroup").exists():
        return np.inf
    import resource

    page = resource.getpagesize()
    mapped, resident = (page * int(count) for count in (_PROCESS / "statm").read_text().split()[:2])
    limits = [page * os.sysconf("SC_PHYS_PAGES")]
    for line in (_PROCESS / "cgroup").read_text().splitlines():
        _, controller, path = line.split(":", 2)
        name = "memory.limit_in_bytes" if controller else "memory.max"
        own = Path(path.lstrip("/"))
        files = [_CGROUPS / controller / folder / name for folder in (own, *own.parents)]
        texts = [file.read_text().strip() for file in files if os.access(file, os.R_OK)]
        limits += [int(text) for text in texts if text != "max"]
    cap = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(min(limits) - resident, np.inf if cap == resource.RLIM_INFINITY else cap - mapped)


def check_dense_work(table: Any, name: str, bytes_per_value: int = 8) -> None:
    """Raise unless the few dense copies that any work on a sparse table takes would fit."""
    size = _COPIES * float(bytes_per_value) * table.shape[0] * table.shape[1]
    check_memory(size, f"Work on a dense copy of the sparse {name}", "Keep fewer rows or columns")


def densified(table: Any, name: str) -> Any:
    """Return a sparse table as an array, if there is room to work on it."""
    check_dense_work(table, name)
    return table.toarray()


def row_chunks(n: int, width: float) -> list[slice]:
    size = max(int(_CHUNK // max(width, 1)), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


def stored_values(matrix: Any) -> Array:
    return matrix.data if sparse.issparse(matrix) else matrix


def chunks_of(matrix: Any, rows: Array) -> list[slice]:
    """Slices of `rows`, each of which holds a modest number of the matrix's values."""
    return row_chunks(len(rows), stored_values(matrix).size / matrix.shape[0])


def block(matrix: Any, rows: Array, columns: Array, dtype: Any = float) -> Array:
    """Some rows and columns, dense."""
    if not sparse.issparse(matrix):
        return matrix[np.ix_(rows, columns)].astype(dtype, copy=False)
    return matrix[rows][:, columns].astype(dtype).toarray()


def column_sums(matrix: Any, rows: Array, weights: Array | None = None) -> Array:
    """Over some rows, for each column: the numbers of present and of non-zero entries, the sums of
    their first three powers, and their sums with each column of `weights`.

    A dense matrix is measured from `origin_of` it, and its missing entries add nothing.
    """
    origin, weights = origin_of(matrix), np.empty((len(rows), 0)) if weights is None else weights
    sums = np.zeros((matrix.shape[1], 5 + weights.shape[1])).T
    for chunk in chunks_of(matrix, rows):
        part = matrix[rows[chunk]]
        if sparse.issparse(part):
            sums[0] += part.shape[0]
            _add_sparse(part.indptr, part.indices, part.data, weights[chunk], sums.T)
            continue
        missing = np.isnan(part)
        sums[0] += len(part) - missing.sum(axis=0)
        sums[1] += np.count_nonzero(part, axis=0) - missing.sum(axis=0)
        part = np.where(missing, 0.0, part - origin)
        squares = part * part
        sums[2:5] += part.sum(axis=0), squares.sum(axis=0), np.einsum("ij,ij->j", part, squares)
        sums[5:] += weights[chunk].T @ part
    return sums


@compiled
def _add_sparse(starts: Array, columns: Array, values: Array, weights: Array, sums: Array) -> None:
    for row in range(len(starts) - 1):
        for entry in range(starts[row], starts[row + 1]):
            j, value = columns[entry], float(values[entry])
            sums[j, 1] += value != 0
            sums[j, 2] += value
            sums[j, 3] += value * value
            sums[j, 4] += value * value * value
            for k in range(weights.shape[1]):
                sums[j, 5 + k] += weights[row, k] * value


def origin_of(matrix: Any) -> Array:
    """A value of each column to measure it from, so that a large offset costs no digits."""
    if sparse.issparse(matrix):
        return np.zeros(matrix.shape[1])
    return np.nan_to_num(np.fmin.reduce(matrix[:100]).astype(float))
