"""AnnData, in memory, on disk or lazy, and the scale of the gene expression in it."""

import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ..numerics.jit import Array
from . import matrices

#: The columns of ``var`` that scanpy computes from the values, and that later steps read.
_COMPUTED = "highly_.*|means?|std|(residual_)?(dispersions|variances)(_norm)?"
#: No logarithm of a count is larger: a million is 20, to base 2.
_LARGEST_LOG = 30
_SAMPLED_CELLS, _LATTICE_CELLS = 500, 30


def is_annotated(table: Any) -> bool:
    return all(hasattr(type(table), name) for name in ("X", "obs_names", "var_names"))


def _matrix_of(cells: Any, layer: str | None) -> Any:
    """X or a layer, in memory: an array, or a sparse matrix."""
    layers = getattr(cells, "layers", {})
    if (values := cells.X if layer is None else layers.get(layer)) is None:
        absent = "X" if layer is None else f"layer {layer!r}"
        raise ValueError(f"This AnnData has no {absent}. Pass one of {list(layers)} as layer.")
    if not cells.var_names.is_unique:
        repeated = cells.var_names[cells.var_names.duplicated()].unique()[:5].tolist()
        raise ValueError(f"Several genes are called {repeated}. Call var_names_make_unique().")
    if hasattr(values, "compute"):
        values = values.compute()
    elif not (isinstance(values, np.ndarray) or sparse.issparse(values)):  # It is on disk.
        values = values[:]
    return values if sparse.issparse(values) else np.asarray(values)


def unwrapped(table: Any, layer: str | None = None) -> Any:
    """AnnData as a dense DataFrame, with its cell and gene names. Anything else as it is."""
    if not is_annotated(table):
        if layer is not None:
            raise ValueError(f"layer={layer!r} needs AnnData, and X is a {type(table).__name__}.")
        return table
    values = _matrix_of(table, layer)
    values = matrices.densified(values, "X") if sparse.issparse(values) else values
    return pd.DataFrame(values, index=table.obs_names, columns=table.var_names, copy=False)


def labelled(table: Any, layer: str | None = None) -> Any:
    """AnnData as a table with its names. A sparse matrix stays sparse, in CSR form."""
    if is_annotated(table) and sparse.issparse(values := _matrix_of(table, layer)):
        return matrices.NamedMatrix(labelled(values), table.obs_names, table.var_names)
    table = unwrapped(table, layer)
    if sparse.issparse(table) and not (table := table.tocsr()).has_canonical_format:
        table = table.copy()
        table.sum_duplicates()  # An entry may be stored twice.
    return table


def expression_table(cells: Any, layer: str | None, use_raw: bool | None) -> tuple[Any, bool]:
    """The `labelled` table, and whether it is that of ``raw``. By default it is if X is scaled."""
    raw = getattr(cells, "raw", None) if is_annotated(cells) else None
    if use_raw not in (None, True, False):
        raise ValueError(f"use_raw must be True, False or None, but is {use_raw!r}.")
    if use_raw and (raw is None or layer is not None):
        raise ValueError("Pass no layer with use_raw=True, and AnnData that has a .raw.")
    if not use_raw:
        table = labelled(cells, layer)
        may_fall_back = use_raw is None and layer is None and raw is not None
        if not may_fall_back or not ExpressionScale.of(table.values).is_scaled:
            return table, False
    return labelled(raw), True


def rewrapped(original: Any, table: Any) -> Any:
    """`table` as AnnData if the `original` is, with its cells and genes and nothing else."""
    if not is_annotated(original):
        return table
    from anndata import AnnData

    obs = getattr(original, "obs", pd.DataFrame(index=original.obs_names)).copy()
    computed = [name for name in original.var if re.fullmatch(_COMPUTED, str(name))]
    return AnnData(X=np.asarray(table), obs=obs, var=original.var.drop(columns=computed))


def stated_log_base(cells: Any) -> float | None:
    """The base that scanpy's ``log1p`` noted, if it was given one."""
    noted = getattr(cells, "uns", {}).get("log1p") if is_annotated(cells) else None
    return noted.get("base") if isinstance(noted, Mapping) else None


def cell_labels(cells: Any) -> dict[str, Any]:
    """The codes of each column of ``obs`` that could be clusters."""
    columns = cells.obs.items() if is_annotated(cells) and hasattr(cells, "obs") else ()
    return {name: pd.factorize(each)[0] for name, each in columns if 1 < each.nunique() <= 1000}


class ExpressionScale(NamedTuple):
    """The scale on which a matrix holds gene expression, read from its values.

    Attributes
    ----------
    kind : {"log", "linear", "scaled", "centred"}
        ``log(1 + x)`` of counts, normalised or not; such counts themselves; values that were
        divided by each gene's standard deviation; or values below zero, as after centring.
    base : float
        That of the logarithm.
    """

    kind: str
    base: float = math.e

    @classmethod
    def of(cls, matrix: Any, stated_base: float | None = None) -> "ExpressionScale":
        """`stated_base` counts only if the values do not tell, since it may be another layer's."""
        values = matrices.stored_values(matrix)
        if np.fmin.reduce(values, axis=None, initial=0) < 0:
            return cls("centred")
        rows = np.unique(np.linspace(0, matrix.shape[0] - 1, _SAMPLED_CELLS).astype(int))
        looks = (rows, 0.3), (np.arange(matrix.shape[0]), 0.01)  # The first is only a quick one.
        if all(_share_of_unit_variances(matrix, *look) > 0.25 for look in looks):
            return cls("scaled")
        rows = rows[:: max(len(rows) // _LATTICE_CELLS, 1)]
        cells = np.nan_to_num(matrices.block(matrix, rows, np.arange(matrix.shape[1])))
        if np.fmax.reduce(values, axis=None, initial=0) > _LARGEST_LOG or not (cells % 1).any():
            return cls("linear")
        for scale in (cls("linear"), *(cls("log", base) for base in (math.e, 2.0, 10.0))):
            if _are_multiples(scale.unlogged(cells)):
                return scale
        return cls("log", stated_base or math.e)

    @property
    def is_scaled(self) -> bool:
        return self.kind in ("scaled", "centred")

    def unlogged(self, values: Array) -> Array:
        return np.expm1(values * math.log(self.base)) if self.kind == "log" else values

    def log2_fold_change(self, first: Array, second: Array) -> Array:
        """Of two means, as in scanpy: the logarithm is undone after averaging."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.log2((self.unlogged(first) + 1e-9) / (self.unlogged(second) + 1e-9))


def _share_of_unit_variances(matrix: Any, rows: Array, tolerance: float) -> float:
    """Among the genes that vary in these rows. Clipping leaves rare genes a smaller one."""
    sums = matrices.column_sums(matrix, rows)
    counts = np.maximum(sums[0], 2)
    variances = (sums[3] - sums[2] ** 2 / counts) / (counts - 1)
    is_unit = np.abs(variances - 1) < tolerance + 1 / counts
    return float(is_unit.sum() / max(np.count_nonzero(variances > 1e-12), 1))


def _are_multiples(cells: Array) -> bool:
    """Whether most cells' lowest values are whole multiples of one step, as counts over a size
    factor are.
    """
    fits = []
    for cell in cells:
        if len(levels := np.unique(cell[cell > 0])[:5]) >= 3:
            steps = levels / np.diff(levels, prepend=0).min()
            fits.append(steps[-1] < 100 and np.abs(steps - steps.round()).max() < 0.01)
    return sum(fits) > 0.8 * max(len(fits), 1)
