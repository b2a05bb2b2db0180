"""Unions and intersections of selections."""

import math
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import clone
from sklearn.feature_selection import SelectorMixin
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, Tags
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from ._compat import BaseComposition, VisualBlock
from .base import ResamplingMixin
from .data import tables
from .data.columns import Columns, is_one_to_one
from .exceptions import NotExactError
from .fitting import loop, state, trace
from .fitting.roles import Named, Role, are_named, fitted_steps, flatten, requires_y, roles_of
from .numerics.jit import Array
from .protocol import Line, Selection
from .replay import Stage, StagesOf, follows_protocol, replay, select


def _combine(masks: list[Array], of_rows: bool, is_union: bool) -> Array:
    """What is kept. The sets that are joined are the outliers, or the selected features."""
    operation = np.logical_and if of_rows == is_union else np.logical_or
    return np.asarray(operation.reduce(masks))


class Branches:
    """The protocol for a combination whose branches are stages."""

    def __init__(self, branches: list[list[Stage]], of_rows: bool, is_union: bool) -> None:
        self._branches, self._of_rows, self._is_union = branches, of_rows, is_union

    def selection_interval(self, line: Line, z: float) -> Selection:
        lower, upper, masks = -math.inf, math.inf, []
        items = line.rows if self._of_rows else line.columns.ids
        for stages in self._branches:
            low, high, last = replay(stages[:-1], line, z)
            lower, upper = max(lower, low), min(upper, high)
            if last is None:
                return Selection(lower, upper, fails=True)
            mask = last.rows if self._of_rows else last.columns.ids
            chosen = None
            if stages and len(last.columns.ids):
                selection = select(stages[-1].step, last, z)
                lower, upper = max(lower, selection.lower), min(upper, selection.upper)
                if selection.fails:
                    return Selection(lower, upper, fails=True)
                chosen = selection.rows if self._of_rows else selection.features
            if chosen is None or last is not line:
                chosen = np.isin(items, mask if chosen is None else mask[chosen])
            masks.append(chosen)
        kept = _combine(masks, self._of_rows, self._is_union)
        if self._of_rows:
            return Selection(lower, upper, rows=kept)
        return Selection(lower, upper, features=kept)


def _own_stages(steps: list[Named]) -> list[Stage]:
    for name, step in steps:
        if not follows_protocol(step):
            raise NotExactError(f"its branch {name!r} has no exact truncation region")
    return [Stage(name, role, step) for (name, step), role in zip(steps, roles_of(steps))]


class Combination(ResamplingMixin, SelectorMixin, BaseComposition):
    """Branches that see the same data, and whose selections are joined."""

    _is_union: ClassVar[bool]

    def __init__(self, steps: list[Named]) -> None:
        self.steps = steps

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The parameters, with those of the branches as ``<branch>__<parameter>``."""
        return self._get_params("steps", deep=deep)

    def set_params(self, **params: Any) -> Self:
        """Set parameters, or replace a branch by its name."""
        return self._set_params("steps", **params)

    def _branches(self) -> list[list[Named]]:
        steps = self.steps if are_named(self.steps) else []  # Malformed ones are reported by fit.
        return [flatten([named]) for named in steps if named[1] != "drop"]

    def _last_roles(self) -> set[Role]:
        return {roles_of(steps[-1:])[0] for steps in self._branches() if steps}

    def _of_rows(self) -> bool:
        return self._last_roles() == {Role.REMOVER}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit a clone of each branch, and join what they select."""
        kind = type(self).__name__
        if not self._branches():
            raise ValueError(f"{kind} needs a list of at least one (name, step) pair.")
        self._validate_names([name for name, _ in self.steps])
        if self._last_roles() not in ({Role.REMOVER}, {Role.SELECTOR}, set()):
            raise ValueError(
                f"The branches of a {kind} must all end in an outlier remover, or all end in a "
                "feature selector."
            )
        with state.restored_on_error(self):
            X, y = tables.indexable(X), tables.indexable(y)
            validate_data(self, X, skip_check_array=True)
            of_rows, masks, self.branches_ = self._of_rows(), [], Bunch()
            for name, step in self.steps:
                if step != "drop":
                    self.branches_[name] = branch = clone(step, safe=False)
                    masks.append(_fit_branch(name, branch, X, y, of_rows))
            kept = _combine(masks, of_rows, self._is_union)
            self.support_ = np.ones(tables.n_columns(X), dtype=bool) if of_rows else kept
            if of_rows:
                self.inlier_mask_ = kept
        return self

    @available_if(lambda self: self._of_rows())
    def fit_resample(self, X: Any, y: Any = None) -> tuple[Any, Any]:
        """Fit, and return X and y without the outliers. Only for branches of removers."""
        return super().fit_resample(X, y)

    def _get_support_mask(self) -> Array:
        check_is_fitted(self)
        return self.support_

    def selection_interval(self, line: Line, z: float) -> Selection:
        """The joined selection, on the interval where no branch changes."""
        return line.memo(self, lambda: self.staged(_own_stages)).selection_interval(line, z)

    def staged(self, stages_of: StagesOf) -> Branches:
        """The combination with each branch turned into stages."""
        of_rows, branches = self._of_rows(), self._branches()
        for steps in () if of_rows else branches:
            for (name, step), role in zip(steps, roles_of(steps)):
                if role is Role.TRANSFORMER and not is_one_to_one(step):
                    raise NotExactError(f"{name!r} rearranges columns inside a branch")
        return Branches([stages_of(steps) for steps in branches], of_rows, self._is_union)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        steps = [step for branch in self._branches() for _, step in branch]
        tags.target_tags.required = any(map(requires_y, steps))
        return tags

    def _sk_visual_block_(self) -> VisualBlock:
        names, steps = zip(*self.steps)
        return VisualBlock("parallel", steps, names=names)


def _fit_branch(name: str, branch: Any, X: Any, y: Any, of_rows: bool) -> Array:
    pipeline = Pipeline([(name, branch)])
    rows = loop.Progress(pipeline, X, y).fit({}, is_branch=True).rows
    if of_rows:
        return np.isin(np.arange(tables.n_rows(X)), rows)
    columns = trace.columns_after(fitted_steps(pipeline), Columns.of(X))
    if columns.mixed is not None:
        raise ValueError(f"Branch {name!r} selects among new columns, not among its input's.")
    return np.isin(np.arange(tables.n_columns(X)), columns.sources)


class SelectionUnion(Combination):
    """Keep the features that any branch selects, or drop the rows that any branch flags.

    Parameters
    ----------
    steps : list of (str, estimator)
        A branch is a step or a pipeline. Its last step says whether it gives features or rows;
        what it does to the other stays inside it. ``"passthrough"`` keeps everything, and
        ``"drop"`` leaves the branch out.

    Attributes
    ----------
    branches_ : Bunch
        The fitted branches.
    support_ : ndarray of bool of shape (n_features,)
        A mask of the selected features.
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept. Only for removers.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> branches = [("a", sksi.MarginalScreening(3)), ("b", sksi.LarsSelector(2))]
    >>> sksi.SelectionUnion(branches).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 'bp', 's5']
    """

    _is_union = True


class SelectionIntersection(Combination):
    """Keep the features that every branch selects, or drop the rows that every branch flags.

    Parameters
    ----------
    steps : list of (str, estimator)
        As for `SelectionUnion`.

    Attributes
    ----------
    branches_ : Bunch
        The fitted branches.
    support_ : ndarray of bool of shape (n_features,)
        A mask of the selected features.
    inlier_mask_ : ndarray of bool of shape (n_samples,)
        A mask of the training rows that are kept. Only for removers.

    References
    ----------
    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> branches = [("a", sksi.MarginalScreening(3)), ("b", sksi.LarsSelector(2))]
    >>> sksi.SelectionIntersection(branches).fit(X, y).get_feature_names_out().tolist()
    ['bmi', 's5']
    """

    _is_union = False
