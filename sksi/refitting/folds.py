"""The folds of a cross-validation, and the standard error of a score on them.

The folds keep groups and duplicate rows together, never train on the future, and lack no class.
Rows that are only autocorrelated in their order are left out a block at a time.
"""

from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
from scipy import ndimage
from sklearn.model_selection import check_cv

from ..data.rows import TIME_BLOCKS, require_enough, stratified_order, time_blocks
from ..diagnostics.rows import AUTOCORRELATED
from ..exceptions import CannotTestError
from ..fitting.roles import is_search
from ..numerics.jit import Array
from .estimators import is_own, seeded_copy, splits_by_groups
from .sample import Sample

Split = tuple[Array, Array]

_FOLDS = 5
#: The earliest rows are only trained on. They are this share of all.
_FIRST_TRAINING = 0.2
#: Duplicates of training rows in a smaller share of the tests do not sway a search.
_FEW_DUPLICATES = 0.02
_BATCHES, _FEWEST_FOR_SCORER = 10, 4


@dataclass(frozen=True, eq=False)
class Fold:
    """The rows that one fit learns from and is scored on. Users see `number`, from 1.

    A test set is one fold without training rows.
    """

    number: int
    train: Array
    test: Array
    seed: int


def default_splits(sample: Sample, n_folds: int, random: Any) -> list[Split]:
    """Make stratified folds; or, in time order, train on all before each block."""
    rows = np.arange(len(sample))
    if sample.times is not None and not sample.is_forecast:
        blocks = time_blocks(sample.times, n_folds)
        return [(rows[blocks != k], rows[blocks == k]) for k in np.unique(blocks)]
    if sample.times is not None:
        first = np.quantile(sample.times, _FIRST_TRAINING, method="lower")
        later = rows[sample.times > first]
        blocks = time_blocks(sample.times[later], n_folds)
        tests = [later[blocks == block] for block in np.unique(blocks)]
        return [(rows[sample.times < sample.times[test].min()], test) for test in tests]
    n_folds = min(n_folds, sample.units.max() + 1)
    folds = _places(sample, rows, random) % n_folds
    return [(rows[folds != k], rows[folds == k]) for k in range(n_folds)]


def _places(sample: Sample, rows: Array, random: Any) -> Array:
    """Give each row its unit's place in a random queue that is sorted by class."""
    units = np.unique(sample.units[rows], return_inverse=True)[1]
    return np.argsort(stratified_order(units, sample.strata[rows], random))[units]


def read_cv(
    cv: Any, search: Any, sample: Sample, is_nested: bool, random: Any
) -> tuple[list[Split] | int, bool]:
    """Return the user's or the search's splits; or else, how many folds to make.

    Tell also whether the search's own folds are free of leaks. A search that `is_nested` is run in
    each fold, whose training rows must then hold a split of its own.
    """
    seed, leak = int(random.integers(2**30)), None
    if isinstance(cv, str):
        if cv != "prefit":
            raise ValueError(f'cv must be a number, a splitter, splits or "prefit", but is {cv!r}.')
        return [(np.arange(0), np.arange(len(sample)))], False
    if is_search(search):
        inner = getattr(search, "cv", None) or _FOLDS
        leak = _leak_of(own := _given_splits(inner, sample, seed), sample)
        if cv is None and isinstance(inner, Integral) and (leak or is_nested):
            cv = inner
        elif cv is None and not leak and (own[2:] or not is_nested):
            cv = own
    if cv is None or isinstance(cv, Integral):
        if cv is not None and int(cv) < 2:
            raise ValueError(f"cv must be at least 2 folds, but is {cv}.")
        is_blocked = sample.times is not None and not sample.is_forecast
        return int(cv or (TIME_BLOCKS if is_blocked else _FOLDS)), not leak
    splits = _given_splits(cv, sample, seed)
    if (sets := sample.duplicates) is not None:
        # All the duplicates of a row go wherever a random one of them goes, or the first.
        order = random.permutation(len(sample)) if sample.times is None else np.arange(len(sample))
        leaders = order[np.unique(sets[order], return_index=True)[1]][sets]
        moved = [[np.flatnonzero(np.isin(leaders, rows)) for rows in split] for split in splits]
        splits = [(train, test) for train, test in moved if len(train) and len(test)]
    if not splits:
        raise CannotTestError(
            "Duplicate rows must stay together, and then no split of cv has rows both to train on "
            "and to test. Drop the duplicates, or leave cv out."
        )
    if fault := _leak_of(splits, sample):
        cure = "a splitter such as GroupKFold"
        if sample.times is not None:
            cure = "a TimeSeriesSplit" if sample.is_forecast else "an unshuffled KFold"
            cure += "; or time=False, if the rows are no series"
        found_out = " The rows are autocorrelated." * (AUTOCORRELATED in sample.notes)
        raise CannotTestError(
            f"The folds of cv {fault}, so every score would be too good.{found_out} Leave cv "
            f"out, or pass {cure}."
        )
    return splits, not leak


def _given_splits(cv: Any, sample: Sample, seed: int) -> list[Split]:
    """Return the splits that scikit-learn would make with this `cv`, but always the same ones."""
    splitter = check_cv(cv, sample.y, classifier=sample.task == "classification")
    if splits_by_groups(splitter) and sample.groups is None:
        raise ValueError(f"{type(splitter).__name__} needs groups. Pass them as groups=.")
    rows = np.arange(len(sample))
    takes_groups = sample.groups is not None and (splits_by_groups(splitter) or is_own(splitter))
    extra = {"groups": sample.labels} if takes_groups else {}
    y = sample.strata if sample.task == "survival" and not is_own(splitter) else sample.y
    found = seeded_copy(splitter, seed).split(sample.X, y, **extra)
    splits = [(rows[train], rows[test]) for train, test in found]
    if not splits or any(np.isin(test, train).any() for train, test in splits):
        raise ValueError("cv must give at least one split, and test no row that it trains on.")
    return splits


def _leak_of(splits: list[Split], sample: Sample) -> str | None:
    """Say how these splits let a model learn what it is tested on, if they do."""
    if (times := sample.times) is not None and not sample.is_forecast:
        spans = ((times[train], times[test].min(), times[test].max()) for train, test in splits)
        is_mixed = any(((low < x) & (x < high)).any() for x, low, high in spans)
        return "train on neighbours of the rows that they test" if is_mixed else None
    if times is not None:
        # A splitter that counts rows may cut through the rows of one time.
        looks_ahead = any(times[train].max() > times[test].min() for train, test in splits)
        return "train on later rows than they test" if looks_ahead else None
    seen = np.concatenate([np.isin(sample.units[test], sample.units[fit]) for fit, test in splits])
    allowed = 0.0 if sample.duplicates is None else _FEW_DUPLICATES
    return "train and test on the same groups" if seen.mean() > allowed else None


def in_batches(sample: Sample, splits: list[Split], random: Any) -> Sample:
    """Merge the units into a few batches for each fold, which a scorer can leave out in turn."""
    if max(len(test) for _, test in splits) < _FEWEST_FOR_SCORER:
        raise CannotTestError("This scoring is per fold, and these have too few rows. Use fewer.")
    # Batches with equal shares of each class would hide how much those shares vary.
    places = random.permutation(sample.units.max() + 1)[sample.units]
    if sample.times is not None:
        return replace(sample, units=places % _BATCHES)
    first_fold = np.zeros(sample.units.max() + 1, dtype=int)
    for number, (_, test) in reversed(list(enumerate(splits))):
        first_fold[sample.units[test]] = number
    count = max(_BATCHES, 5 * _BATCHES // len(splits))
    batches = first_fold[sample.units] * count + places % count
    return replace(sample, units=np.unique(batches, return_inverse=True)[1])


def as_folds(splits: list[Split], sample: Sample, random: Any) -> list[Fold]:
    """Number and seed the splits, and leave out of each test the rows that cannot be scored."""
    folds, can_be_scored = [], sample.can_be_scored
    for number, (train, test) in enumerate(splits, 1):
        if sample.gap and len(train):
            is_tested = np.isin(np.arange(len(sample)), test)
            is_near = ndimage.maximum_filter1d(is_tested, 2 * sample.gap - 1, mode="constant")
            if not len(train := train[~is_near[train]]):  # It would pass for a test set.
                raise CannotTestError(
                    "The rows stay alike for so long that none is far enough from a fold to train "
                    "on. Pass their units as groups; or time=False, if they were only sorted."
                )
        fold = Fold(number, train, test, seed=int(random.integers(2**30)))
        if sample.task == "classification" and len(train):
            is_new = ~np.isin(sample.target[test], known := np.unique(sample.target[train]))
            if sample.times is None:  # The rows of a class that training lacks move there.
                fold = unscored(fold, sample, test[is_new])
            else:
                fold = replace(fold, test=test[~is_new & (len(known) > 1)])
        if sample.times is not None:  # A splitter inside the estimator expects this order.
            fold = replace(fold, train=train[np.argsort(sample.times[train], kind="stable")])
        if len(test := fold.test[can_be_scored[fold.test]]):
            folds.append(replace(fold, test=test))
    if not folds:
        raise CannotTestError("No fold has rows of a class that its training rows also have.")
    return folds


def unscored(fold: Fold, sample: Sample, rows: Array | list[int]) -> Fold:
    """Return the fold without these test rows. A refit trains on them, if time allows."""
    if not len(rows):
        return fold
    if sample.times is not None or not len(fold.train):
        return replace(fold, test=np.setdiff1d(fold.test, rows))
    moves = np.isin(sample.units[fold.test], sample.units[rows])
    return replace(fold, train=np.append(fold.train, fold.test[moves]), test=fold.test[~moves])


def thinned(fold: Fold, sample: Sample) -> Fold:
    """Return the fold without a fifth of its training units, and with all of its classes."""
    places = _places(sample, fold.train, np.random.default_rng(fold.seed))
    is_kept = places % 5 != min(4, places.max())
    strata = sample.strata[fold.train]
    return replace(fold, train=fold.train[is_kept | ~np.isin(strata, strata[is_kept])])


def scored_rows(folds: list[Fold]) -> Array:
    """List the test rows of all folds, one fold after another."""
    return np.concatenate([np.empty(0, dtype=int), *(fold.test for fold in folds)])


#: Rows are each other's training data. That counts the fitted models' own noise twice, and between
#: two equally good models there may be nothing else.
INFLATION = 2.0


@dataclass(frozen=True, eq=False)
class Estimate:
    """A score, and how much each row of the sample moves it. The influences add up to zero."""

    value: float
    influence: Array

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.influence - other.influence)


class Variance:
    """The sandwich variance of scores on these `rows`, with its degrees of freedom `df`.

    Its `parts` number the rows by what is taken as independent: units, or blocks of time. A panel
    has both, and its two variances are added. With `by_class`, independent rows are one sample for
    each class, as in DeLong's variance of an AUC.
    """

    def __init__(
        self, sample: Sample, rows: Array, by_class: bool = False, n_blocks: int = TIME_BLOCKS
    ) -> None:
        counts = []
        self.by_class = by_class and sample.times is None and sample.units.max() + 1 == len(sample)
        self._scales: list[tuple[Array, Array]] = []
        self.parts = [sample.units]
        if sample.times is not None:
            scored, blocks = np.unique(rows), np.zeros(len(sample), dtype=int)
            blocks[scored] = time_blocks(sample.times[scored], n_blocks)
            self.parts = [blocks] if sample.groups is None else [blocks, sample.units]
        for parts in self.parts:
            shares = np.bincount(parts[rows], sample.row_weights[rows], parts.max() + 1)
            shares = shares / shares.sum()
            require_enough(int(np.count_nonzero(shares)), " that are scored")
            counts.append(1 / (shares @ shares))
            if self.by_class:
                classes = sample.strata[np.argsort(parts)]
                shares = np.minimum(shares / np.bincount(classes, shares)[classes], 0.5)
            # A part pulls the mean towards itself, and so hides its share of its variance.
            self._scales.append((shares > 0, (1 - shares[shares > 0]) ** -0.5))
        self.df = max(float(min(counts)) - 1, 1.0)

    def totals(self, estimate: Estimate) -> Array:
        """Sum influences within independent parts. Their cross-products are the covariance."""
        sums = (np.bincount(parts, estimate.influence) for parts in self.parts)
        return np.concatenate([x[kept] * scale for x, (kept, scale) in zip(sums, self._scales)])

    def error(self, estimate: Estimate) -> float:
        """Return the standard error of an estimate."""
        return float(np.linalg.norm(self.totals(estimate)))

    def df_of(self, estimate: Estimate) -> float:
        """Return Satterthwaite's degrees of freedom, which are few if few rows carry the error."""
        squares = self.totals(estimate) ** 2
        squares /= max(squares.sum(), np.finfo(float).tiny)
        return float(2 / np.maximum(np.sum((squares - squares.mean()) ** 2), 2 / self.df))
