"""All the features that a pipeline offers to its selectors, made without any help from y.

A step is blind if it is a known one, or if a fit with ``y=None`` gives the output that its real fit
gives. Any other step has read y, and is left out, so that its input holds the candidates.
"""

import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.preprocessing import FunctionTransformer, PolynomialFeatures

from .. import exceptions
from ..data import tables
from ..data.columns import LINEAR_SCALERS, Columns, is_one_to_one, name_of
from ..data.design import Design
from ..exceptions import CannotTestError, NoFullModel, StepFailedError
from ..fitting import roles
from ..fitting.declared import may_select, nonzero
from ..fitting.roles import CONTAINERS, Named, Part, Role, ignores_y, nested, parts_of, transforming
from ..numerics.jit import Array, interruption_behind
from ..results.result import Names
from .matching import Span, slopes_between, traced_by_values
from .terms import as_regressors


@dataclass(frozen=True)
class Evidence:
    """What is known of a fit, beside its unfitted steps.

    Attributes
    ----------
    y : array-like
        On all the rows of the input.
    fitted : mapping
        The fitted steps by name. A step that is not among them is fitted here.
    has_same_rows : bool
        Whether they were fitted to the very rows that are walked through them now.
    """

    y: Any
    fitted: Mapping[str, Any] = field(default_factory=dict)
    has_same_rows: bool = True


class Candidates:
    """The tables that some transforming steps make of a `design` while they know nothing of y.

    Attributes
    ----------
    chain : list of Design
        Those on the way to the first step that reads y. A column dropped unread is in none.
    blind : list of str
        The steps before that one. Their real output is `last_blind`.
    applied : set of str
        All the steps, also inside containers, that helped to make the `final` table.
    opened : set of str
        The containers of which only some branches did.
    passing_by : set of int
        The input columns in branches that select nothing, beside a branch that does.
    recoded : set of int
        The input columns that an encoder read y for. In `final`, their numbers are only codes.
    """

    def __init__(self, steps: list[Named], design: Design, evidence: Evidence) -> None:
        self.chain, self.last_blind, self._evidence = [design], design, evidence
        self.blind: list[str] = []
        self.applied: set[str] = set()
        self.opened: set[str] = set()
        self.recoded: set[int] = set()
        self.passing_by: set[int] = set()
        self._later = list(steps)
        #: Returns the substitute for the output of the first step that read y.
        self._substitute: Callable[[], Design] = lambda: self.chain[-1]
        self._has_selected = False
        while self._later and self._pass(*(named := self._later.pop(0))):
            self.blind.append(named[0])
            self.applied.add(named[0])
            self.last_blind = self.chain[-1]

    def _pass(self, name: str, step: Any) -> bool:
        """Take the chain through a step, and tell whether that step was blind."""
        design, fitted = self.chain[-1], self._evidence.fitted.get(name)
        if type(step) in CONTAINERS and not ignores_y(step):
            return self._pass_parts(name, step, fitted)
        if (made := self._blind_output(step, design, fitted)) is None:
            self._substitute = partial(self._without, step, design)
            return False
        if type(step) is ColumnTransformer:
            self._keep_used(parts_of(step, design.table))
        elif not is_one_to_one(step) and (_may_pick(step) or not ignores_y(step)):
            self.chain = []
        self.chain.append(made)
        return True

    def _keep_used(self, parts: list[Part]) -> None:
        used = np.unique(np.concatenate([np.empty(0, dtype=int), *(x.positions for x in parts)]))
        if len(used) < len(self.chain[-1].columns.ids):
            self.chain = [self.chain[-1].take_columns(used)]

    def _pass_parts(self, name: str, step: Any, fitted: Any) -> bool:
        """Walk each branch of a container through its own columns, and join what they offer."""
        design = self.chain[-1]
        real = [] if fitted is None else parts_of(fitted, design.table, name)
        inside = replace(self._evidence, fitted={k: x for part in real for k, x in part.steps})
        parts = parts_of(step, design.table, name)
        inputs = [part.input_of(design) for part in parts]
        walks = [Candidates(part.steps, x, inside) for part, x in zip(parts, inputs)]
        if all(len(walk.blind) == len(part.steps) for walk, part in zip(walks, parts)):
            # Later steps need the container's own output, with its names, weights and type.
            made = self._blind_output(step, design, fitted, is_known=True)
            self.chain = self.chain if made is None else [made]
            return made is not None
        is_verbose = bool(getattr(step, "verbose_feature_names_out", True))
        prefixes = [f"{part.name}__" if is_verbose else "" for part in parts]
        self._keep_used(parts)
        if any(walk.chain[0] is not x for walk, x in zip(walks, inputs)):
            self.chain = []
        self.chain.append(_joined([walk.chain[-1] for walk in walks], prefixes, design))

        def substitute() -> Design:
            finals = [walk.final for walk in walks]
            self.recoded.update(*(walk.recoded for walk in walks))
            self.applied.update(*(walk.applied for walk in walks))
            self.opened.update([name], *(walk.opened for walk in walks))
            self._has_selected = any(walk._has_selected for walk in walks)
            for walk in walks * self._has_selected:
                terms = walk.final.columns.terms.tolist()
                self.passing_by.update(walk.passing_by if walk._has_selected else terms)
            return _joined(finals, prefixes, design)

        self._substitute = substitute
        return False

    def _blind_output(
        self, step: Any, design: Design, fitted: Any, is_known: bool = False
    ) -> Design | None:
        """Return a step's output; or None if it may depend on y, or cannot be made."""
        table = None
        with suppress(StepFailedError), users_step():
            if not (is_known or ignores_y(step)):
                blind = _output(_fit(step, design, None), design)
                is_real = fitted is not None and self._evidence.has_same_rows
                informed = fitted if is_real else _fit(step, design, self._evidence.y)
                if not _are_alike(blind, seen := _output(informed, design)):
                    return None
                fitted, table = (informed, seen) if is_real or fitted is None else (fitted, None)
            if fitted is None:
                fitted = clone(step)
                y = tables.take_rows(self._evidence.y, design.rows) if is_known else None
                table = fitted.fit_transform(tables.private_copy(design.table), y)
            table = _output(fitted, design) if table is None else table
        if table is None:
            return None
        columns = design.columns.after(fitted, tables.n_columns(table), tables.column_names(table))
        if not ignores_y(fitted) or any(type(x) is FunctionTransformer for x in nested(fitted)):
            columns = traced_by_values(design.table, design.columns, table, columns)
        return design.transformed(table, columns, fitted.transform)

    def _without(self, step: Any, design: Design) -> Design:
        """Return the substitute for the output of a step that read y, which is mostly its input.

        An encoder gives each level a number from y. Any other number for each level does as well.
        """
        table, is_text = None, np.zeros(len(design.columns.ids), dtype=bool)
        if hasattr(design.table, "dtypes") or getattr(design.table, "dtype", None) == "O":
            is_text = ~tables.numeric_columns(tables.typed(design.table))
        if not hasattr(step, "get_support") and (is_encoder(step) or is_text.any()):
            with suppress(StepFailedError), users_step():
                table = tables.typed(_output(_fit(step, design, self._evidence.y), design))
        self._has_selected |= table is None or tables.n_columns(table) < len(is_text)
        if table is None:
            return design
        before = tables.typed(design.table)
        still_text = tables.given_labels(table)[~tables.numeric_columns(table)]
        are_codes = is_text & ~pd.Index(tables.given_labels(before)).isin(still_text)
        if is_encoder(step):
            slopes = slopes_between(tables.numbers_only(before), tables.numbers_only(table))
            are_codes |= ~is_text & ~np.isclose(slopes, 1).any(axis=0)
        are_codes &= design.columns.terms >= 0
        self.recoded.update(design.columns.terms[are_codes].tolist())
        return _with_codes(design, are_codes) if are_codes.any() else design

    @cached_property
    def final(self) -> Design:
        """The candidates, after those later steps that treat each column by itself.

        An imputer that follows a selector, say, does to every candidate what it did to a few.
        """
        design, later = self._substitute(), list(self._later)
        while later and isinstance(later[-1][1], LINEAR_SCALERS):  # They change only units.
            later.pop()
        for name, step in later:
            multiplies = any(isinstance(x, PolynomialFeatures) for x in nested(step))
            if len(design.columns.ids) >= len(design.rows) or (multiplies and self._has_selected):
                break
            if (made := self._blind_output(step, design, None)) is None:
                design = self._without(step, design)
            elif made.columns.traced.parents.astype(bool).all() or is_one_to_one(step):
                design = made
                self.applied.add(name)
            else:
                break
        return design


@contextmanager
def users_step() -> Iterator[None]:
    """Within the block, a step's warnings are silent, and its errors are `StepFailedError`."""
    try:
        with warnings.catch_warnings(action="ignore"):  # The fit has warned.
            yield
    except Exception as error:  # A step may raise anything, above all when y is None.
        failure = StepFailedError(f"{type(error).__name__}: {error}")
        raise interruption_behind(error) or failure from error


def is_encoder(step: Any) -> bool:
    """Tell an encoder of categories by its name, on which all the libraries agree."""
    return type(step).__name__.endswith("Encoder")


def is_usable(design: Design) -> bool:
    """Tell whether a design is a table of numbers, without missing values."""
    try:
        return design.X.ndim == 2 and bool(np.isfinite(design.X).all())
    except (exceptions.NotNumericError, exceptions.TooLargeError):
        return False


def usable_input(steps: list[Named], X: Any, y: Any) -> Any:
    """Return X, or what these flat steps keep of it if they drop columns unread."""
    steps = transforming(steps)
    leading = takewhile(lambda named: not roles.requires_y(named[1]), steps)
    if all(ignores_y(step) and not _may_pick(step) for _, step in leading):
        return X
    return Candidates(steps, Design.of(X), Evidence(y)).chain[0].table


def _may_pick(step: Any) -> bool:
    return type(step) in (*CONTAINERS, FunctionTransformer)


def _fit(step: Any, design: Design, y: Any) -> Any:
    """Fit a copy to the design's rows. Not by fit_transform, which leaves out a y that is None."""
    fitted = clone(step, safe=False)
    fitted.fit(tables.private_copy(design.table), tables.take_rows(y, design.rows))
    return fitted


def _output(fitted: Any, design: Design) -> Any:
    """Any step may write to its input, but for a stock scaler that copies it anyway."""
    copies = type(fitted) in LINEAR_SCALERS and fitted.copy
    return fitted.transform(design.table if copies else tables.private_copy(design.table))


def _are_alike(first: Any, second: Any) -> bool:
    """Tell whether two outputs are equal, but for the rounding of work done in parallel."""
    if np.shape(first) != np.shape(second) or tables.are_equal(first, second):
        return np.shape(first) == np.shape(second)
    first, second = map(tables.typed, (first, second))
    for j, is_numeric in enumerate(tables.numeric_columns(first).tolist()):
        one, other = (pd.Series(np.asarray(tables.column(x, j))) for x in (first, second))
        if not (np.allclose(one, other, 1e-9, 0, True) if is_numeric else one.equals(other)):
            return False
    return True


def _with_codes(design: Design, are_codes: Array) -> Design:
    """Return a design in which some columns hold the numbers of their levels."""
    frame = tables.as_pandas(design.table)
    levels = {j: pd.Index(frame.iloc[:, j].astype(str).unique()) for j in np.flatnonzero(are_codes)}

    def coded(table: Any) -> pd.DataFrame:
        table = tables.as_pandas(table).copy()
        for j, known in levels.items():
            table.isetitem(j, 1.0 + known.get_indexer(table.iloc[:, j].astype(str)))
        return table

    return design.transformed(coded(frame), design.columns, coded)


def _joined(designs: list[Design], prefixes: list[str], incoming: Design) -> Design:
    """Put designs side by side, in a table that is built only if it is needed."""
    columns = Columns.joined([design.columns for design in designs], prefixes, incoming.columns)
    pairs = zip(prefixes, designs)
    names = [prefix + name_of(label) for prefix, x in pairs for label in x.columns.labels]
    labels = names if len(set(names)) == len(names) else range(len(names))

    def stacked(parts: list[Any]) -> Any:
        frames = [tables.as_pandas(part.table).reset_index(drop=True) for part in parts]
        return pd.concat(frames, axis=1).set_axis(labels, axis=1)

    holdouts, holdout = [design.holdout for design in designs], None
    if incoming.holdout and all(holdouts):
        holdout = Design(lambda: stacked(holdouts), incoming.holdout.rows, columns)
    return Design(lambda: stacked(designs), incoming.rows, columns, holdout)


#: A curve is drawn through so many quantiles of its column.
N_POINTS = 61


def curved_inputs(columns: Columns) -> list[int]:
    """List the input columns that have a spline or a power of their own among these."""
    return sorted({min(curve) for curve in columns.traced.curve_sets if len(curve) == 1})


def quantile_rows(X: Any, position: int) -> Array:
    """Return the rows that hold evenly spaced quantiles of a column, from its least value."""
    values = tables.floats_or_none(tables.column(X, position))
    if values is None:
        return np.zeros(N_POINTS, dtype=int)
    order = np.argsort(values)[: np.count_nonzero(~np.isnan(values))]
    return np.asarray(order[np.linspace(0, len(order) - 1, N_POINTS).round().astype(int)])


def probe_rows(X: Any, positions: list[int]) -> Any:
    """Return `N_POINTS` rows for each of these columns, in turn, along which only it varies."""
    X, count = tables.bare(X), N_POINTS * len(positions)
    X = X if hasattr(X, "shape") else np.asarray(X)
    donors = {j: np.full(count, tables.typical_row(X, j)) for j in range(tables.n_columns(X))}
    for place, j in enumerate(positions):
        donors[j][place * N_POINTS : (place + 1) * N_POINTS] = quantile_rows(X, j)
    return tables.with_donors(X, np.arange(count) % tables.n_rows(X), donors)


# The one check of a rebuilt design: it must span the columns that the last step really got.


class Use(NamedTuple):
    """What a fit made of a design's columns.

    Attributes
    ----------
    is_chosen : ndarray of bool
        Those that the last step uses, or that its columns are made from.
    scales : ndarray
        What turns each one's coefficient into that per unit of the last step's column.
    are_copies : bool
        Whether each column of the last step is one of them, in any units.
    """

    is_chosen: Array
    scales: Array
    are_copies: bool

    @classmethod
    def by_labels(cls, chosen: Columns, columns: Columns) -> "Use":
        """Read a selection that no fitted step shows, such as one made by hand."""
        is_chosen = pd.Index(columns.labels).isin(chosen.labels)
        is_chosen |= np.isin(columns.terms, chosen.sources[chosen.sources >= 0])
        return cls(is_chosen, np.ones(len(is_chosen)), True)


def _numeric(design: Design) -> Design:
    """Return a design with a dummy for each level of its text."""
    X, columns = as_regressors(design.table, design.columns, missing_is_level=True)
    return Design(lambda: X, design.rows, columns)


def received_by_last_step(fitted: list[Named], offered: Candidates) -> Design:
    """Return the real input of the last step, or refuse a step that is not understood."""
    later = [named for named in transforming(fitted) if named[0] not in offered.blind]
    return _followed(later, offered.last_blind, offered)


def checked_use(received: Design, last: Any, design: Design, has_intercept: bool) -> Use:
    """Return what the fitted `last` step uses of a design; or refuse, if it got anything else."""
    made, width = _numeric(received), len(received.columns.ids)
    is_in_use = np.ones(width, dtype=bool)
    if roles.roles_of([("last", last)]) == [Role.PREDICTOR] and may_select(last):
        is_in_use = used if len(used := nonzero(last)) == width else is_in_use
    is_in_use, scales = is_in_use[made.columns.ids], np.ones(len(design.columns.ids))
    is_same = made.X.shape == design.X.shape and np.shares_memory(made.X[:1], design.X[:1])
    if is_same or np.array_equal(made.X, design.X, equal_nan=True):
        return Use(is_in_use, scales, True)
    span = Span.of(made, design, has_intercept)
    if span.is_outside.any():
        raise NoFullModel(
            f"the last step got {Names(made.columns.labels[span.is_outside], 3)} from steps that "
            "follow a selection by y, and those are not among the candidate features"
        )
    is_copy, terms = is_in_use & (span.copies >= 0), design.columns.terms
    scales[span.copies[is_copy]] = 1 / span.slopes[is_copy]
    is_mixed = span.uses[is_in_use & ~is_copy].any(axis=0)
    # A sum of dummies stands for them all, even one that has no weight in it.
    is_mixed |= np.isin(terms, terms[is_mixed & (terms >= 0)])
    return Use(span.uses[is_copy].any(axis=0) | is_mixed, scales, not is_mixed.any())


def _followed(steps: list[Named], design: Design, offered: Candidates) -> Design:
    """Take a design through fitted steps, and check each that the candidates did not go through."""
    for name, step in steps:
        culprit = f"step {name!r} ({type(step).__name__})"
        try:
            with users_step():
                table = step.transform(tables.private_copy(design.table))
        except StepFailedError as error:
            raise NoFullModel(f"{culprit} cannot transform its own input: {error}") from error
        columns = design.columns.after(step, tables.n_columns(table), tables.column_names(table))
        made = design.transformed(table, columns, step.transform)
        is_known = name in offered.applied or roles.is_supervised_selector(step) or is_encoder(step)
        if name in offered.opened:
            for part in parts_of(step, design.table, name):
                others = [x for key, x in part.steps if key not in offered.applied]
                # A fitted ColumnTransformer has such a step in place of the word "passthrough".
                if not all(type(x) is FunctionTransformer and x.func is None for x in others):
                    _followed(part.steps, part.input_of(design), offered)
        elif not is_known and (fault := _fault(step, _numeric(design), _numeric(made))):
            raise NoFullModel(f"{culprit} {fault}")
        design = made
    return design


def _fault(step: Any, before: Design, after: Design) -> str | None:
    """Say why a step's input does not hold the candidates, if it does not.

    A step that reads y may keep some of its columns, or make weighted sums of them all.
    """
    span = Span.of(after, before)
    cause = "follows a selection by y" if ignores_y(step) else "reads y, or is random,"
    if span.is_outside.any():
        names = Names(after.columns.labels[span.is_outside], 3)
        return f"{cause} and makes new values in {names}, so its candidate features are not known"
    is_used = np.isin(before.columns.ids, before.columns.ids[span.uses.any(axis=0)])
    is_dropped = ~is_used & (np.nanmax(before.X, axis=0) > np.nanmin(before.X, axis=0))
    only_keeps = ((span.copies >= 0) | ~span.uses.any(axis=1)).all()
    if is_dropped.any() and (ignores_y(step) or type(step) in CONTAINERS or not only_keeps):
        names = Names(before.columns.labels[is_dropped], 3)
        return f"{cause} and drops {names}, which may never have been candidates"
    return None


#: Two columns with fewer distinct values may hold the same ones by chance.
_FEWEST_VALUES = 10


def require_row_order(fitted: list[Named], X: Any) -> None:
    """Take X through fitted flat steps, as far as any is the user's own, and watch its rows."""
    steps = transforming(fitted)
    with suppress(StepFailedError):  # Whoever needs that step's output will say so.
        while any(map(_is_foreign, nested([step for _, step in steps]))):
            name, step = steps.pop(0)
            for part in parts_of(step, X, name) if type(step) in CONTAINERS else ():
                require_row_order(part.steps, part.input_of(Design.of(X)).table)
            with users_step():
                before, X = X, step.transform(tables.private_copy(X))
                is_moved = _is_foreign(step) and _are_moved(before, X)
            if is_moved:
                raise CannotTestError(
                    f"Step {name!r} returns the rows in another order, so they no longer match y "
                    "or the rows of X. Sort the data before the pipeline, or keep their order."
                )


def _is_foreign(step: Any) -> bool:
    if isinstance(step, FunctionTransformer):
        return not (step.func is None or isinstance(step.func, np.ufunc))
    is_known = type(step).__module__.startswith(("sklearn.", "sksi."))
    return hasattr(step, "transform") and not is_known


def _are_moved(before: Any, after: Any) -> bool:
    """Tell whether the rows' labels, or some column's values, come out in another order."""
    if all(isinstance(x, pd.DataFrame | pd.Series) for x in (before, after)):
        old, new = (x.index.get_level_values(-1) for x in (before, after))
        is_reset = new.equals(pd.RangeIndex(len(new)))
        if not (is_reset or new.equals(old)) and new.sort_values().equals(old.sort_values()):
            return True
    given, made = _by_values(before), _by_values(after)
    # A lag also moves the values, but keeps them in sequence.
    return any(
        not any(column in 2 * other for column in made[key] for other in given[key])
        for key in given.keys() & made.keys()
    )


def _by_values(table: Any) -> dict[bytes, list[bytes]]:
    """List the columns under their sorted values, where these are enough to know a column by."""
    found: dict[bytes, list[bytes]] = {}
    for column in () if tables.is_sparse(table) else tables.numbers_only(tables.typed(table)).T:
        ordered = np.sort(column := np.nan_to_num(column).astype(np.float32))
        # Ids, ranks and balanced designs are symmetric, and share their values with each other.
        if len(np.unique(ordered)) >= _FEWEST_VALUES and np.ptp(ordered + ordered[::-1]):
            found.setdefault(ordered.tobytes(), []).append(column.tobytes())
    return found
