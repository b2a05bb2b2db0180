"""Does a model use a column that tells something about y which the other columns do not?

This is a generalised covariance measure (Shah and Peters 2020). Both y and some *directions*, which
are functions of the column, are regressed on the other columns. If the column adds nothing, their
residuals are uncorrelated, as long as either regression is about right.
"""

import re
import warnings
from collections.abc import Iterator
from itertools import chain, combinations, repeat
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import sparse, stats
from sklearn import config_context
from sklearn.ensemble import ExtraTreesRegressor
from sklearn.model_selection import GroupKFold, cross_val_predict
from sklearn.tree import DecisionTreeRegressor

from ..data import tables
from ..data.design import center
from ..diagnostics.rows import FINER_BLOCKS, most_blocks
from ..numerics.jit import Array
from ..numerics.least_squares import summing
from ..numerics.spectrum import Spectrum
from ..results.result import SMALLEST
from .folds import INFLATION, Estimate, Variance
from .sample import Columns, Sample

#: So many columns are adjusted for, and so many with their interactions: the closest to the model.
_MOST_COLUMNS, _MOST_CROSSED = 200, 15
_KNOTS, _MOST_LEVELS = 8, 200
#: A level, a leaf or a term of a regression needs so many rows.
_FEWEST_ROWS = 5
#: The best of some hundred terms is no chance from this square of t on.
_CLEAR = 10.0
#: A whole block may take up to this share of the degrees of freedom.
_MOST_SPENT = 0.9
#: A block enters at these levels of F tests for y and for a direction. Main effects do so sooner.
_LEVELS, _MAIN_LEVELS = (0.05, 0.01), (1.0, 0.1)
_ROUNDING = 1e-9


def is_too_wide(sample: Sample) -> bool:
    """Tell whether there are more columns than a test can adjust for."""
    return tables.n_columns(sample.X) > min(_MOST_COLUMNS, _MOST_SPENT * len(sample) - _KNOTS)


class CovarianceTest:
    """Tests columns of X on some `rows`, for which `whole` has the model's held-out predictions.

    The terms that may adjust for the other columns, and their cross-products, are made only once.
    """

    def __init__(self, sample: Sample, rows: Array, variance: Variance, whole: Array) -> None:
        self.sample, self.rows, self.variance, self.whole = sample, rows, variance, whole
        self.roots, X = np.sqrt(sample.row_weights[rows]), tables.take_rows(sample.X, rows)
        units = sample.duplicates if sample.groups is None else sample.groups
        self.units = None if units is None else units[rows]
        self.between = None if self.units is None else _mean_contrasts(self.units, self.roots)
        self.parts = variance.parts[-1][rows]
        self.means = _mean_contrasts(self.parts, self.roots)
        self.X = X.tocsc() if tables.is_sparse(X) else X
        predictions, positions = self._standard(whole), range(tables.n_columns(X))
        closeness = [np.sum((predictions.T @ self._directions(j)) ** 2) for j in positions]
        closest = np.argsort(np.negative(closeness), kind="stable")[:_MOST_COLUMNS].tolist()
        columns = {j: tables.column(self.X, j) for j in closest}
        self.ranks = {j: _ranks(values) for j, values in columns.items()}
        self.crossed, self.columns = closest[:_MOST_CROSSED], columns
        curves = {j: _spline(x) for j, x in columns.items()}
        self.plain = {j: self.ranks[j][:, None] for j in columns}
        self.plain |= {j: stats.zscore(x[:, :1]) for j, x in curves.items() if x.size}
        blocks = {(j, j): np.hstack([_directions(x), curves[j]]) for j, x in columns.items()}
        for j, k in combinations(self.crossed, 2):
            first, second = self.ranks[j], self.ranks[k]
            blocks[j, k] = np.column_stack([first**a * second**b for a in (1, 2) for b in (1, 2)])
        n_units = len(rows if self.units is None else np.unique(self.units))
        n_units = min(n_units, 2 * sample.class_counts(rows).min())
        levels = {j: tables.value_codes(columns[j]) for j in self.crossed}
        self.levels = {
            j: codes
            for j, codes in levels.items()
            if codes.max() < _MOST_LEVELS and _may_be_category(columns[j], n_units)
        }
        self.owners = np.repeat(list(blocks), [x.shape[1] for x in blocks.values()], axis=0)
        is_category = [j for j, x in columns.items() if not _is_ordered(x)]
        self.is_level = np.isin(self.owners[:, 0], is_category) & np.equal(*self.owners.T)
        self.terms = np.hstack([self._standard(block) for block in blocks.values()])
        self.gram = self.terms.T @ self.terms

    def pvalue(self, columns: Columns, y: Array, averaged: Array) -> float:
        """Test some columns together. The predictions that are `averaged` over them lack them.

        Like the predictions, `y` has a column for each class.
        """
        own = self.whole - averaged
        if not np.std(own) > 1e-6 * np.std(self.whole):  # That much is rounding, in float32.
            return 1.0
        y, own = self._standard(y), self._standard(own)
        targets = np.hstack([y, own, *map(self._directions, columns)])
        both = np.hstack([y, _residuals(y, self._curves(averaged))[0]])
        chosen = self._selected(both, targets[:, len(y.T) :], columns)
        # A few of a category's levels would leave the others to confound.
        is_level = self.is_level & np.isin(self.owners[:, 0], self.owners[chosen, 0])
        terms = self.terms[:, [*dict.fromkeys([*chosen, *np.flatnonzero(is_level)])][: len(y) // 2]]
        crossed = [self.ranks[j] for j in self.crossed if j not in columns]
        pvalue, is_used = self._test(targets, self._with_model(y, terms, averaged)[0], crossed)
        if not is_used or pvalue > 0.05:
            return pvalue if is_used else 1.0
        # With little noise, a slight misfit in both regressions is enough for a small p-value.
        known, averaged = self._with_model(y, self._with_blocks(targets, terms, columns), averaged)
        related = np.setdiff1d([*self.crossed, *self.owners[chosen[:_MOST_CROSSED], 0]], columns)
        others = np.column_stack([averaged, *(self.ranks[j] for j in related)])
        known = self._with_trees(targets, known, others)
        pvalue = max(pvalue, self._test(targets, known, crossed)[0])
        if self.sample.times is None or self.sample.groups is not None:
            return pvalue
        # Unrelated trends fool the plain test, and a column that follows past y fools this one.
        return max(pvalue, self._test(*self._prewhitened(targets, known), crossed)[0])

    def _with_model(self, y: Array, terms: Array, averaged: Array) -> tuple[Array, Array]:
        """Add curves of the `averaged` predictions, and return the part of those that was used."""
        beyond = _residuals(standard := self._standard(averaged), terms)[0]
        if np.sum(beyond * y) < 0:
            # What is left is how the folds' fits differ, which mirrors each fold's own noise.
            averaged = np.round((standard - beyond) / self.roots[:, None], 12)
        return np.hstack([self._curves(averaged), terms]), averaged

    def _directions(self, position: int) -> Array:
        return self._standard(_directions(tables.column(self.X, position)))

    def _curves(self, predictions: Array) -> Array:
        return self._standard(np.hstack([*map(_spline, predictions.T), predictions]))

    def _standard(self, terms: Array) -> Array:
        """Centre columns, weight their rows, and give them length one; or zero, if constant."""
        weights = self.roots**2
        centred = (terms - weights @ terms / weights.sum()) * self.roots[:, None]
        varies = np.ptp(terms, axis=0) > 1e-12 * np.abs(terms).max(axis=0)
        return np.asarray(centred / np.where(varies, np.linalg.norm(centred, axis=0), np.inf))

    def _selected(self, y: Array, directions: Array, columns: Columns) -> list[int]:
        """Choose forwards the other columns' terms that predict y or a direction.

        A main effect on y enters by the BIC, or among many columns by the risk inflation criterion.
        A term that predicts a direction costs power, and so must be a clear main effect.
        """
        n, targets, is_main = len(y), np.hstack([y, directions]), np.equal(*self.owners.T)[:, None]
        bars = np.where(is_main, [np.log(max(n, len(self.ranks) ** 2)), _CLEAR], [_CLEAR, np.inf])
        bars = np.repeat(bars, [len(y.T), len(directions.T)], axis=1)
        bars *= self._design_effects(self.terms, targets)
        products, squares = self.terms.T @ targets, np.sum(targets**2, axis=0)
        spare = np.diag(self.gram) * ~np.isin(self.owners, columns).any(axis=1)
        factor, chosen = np.zeros((min(n // _FEWEST_ROWS, len(spare)), len(spare))), list[int]()
        for step in range(len(factor)):
            gains = np.max(products**2 / (squares + _ROUNDING) / bars, axis=1)
            gains /= np.where(spare > _ROUNDING, spare, np.inf)
            if gains[best := int(np.argmax(gains))] * (n - step) < 1:
                break
            # A step of Cholesky's factorisation takes the new term out of all else.
            length = spare[best] ** 0.5
            factor[step] = (self.gram[best] - factor[:step, best] @ factor[:step]) / length
            explained = products[best] / length
            products = products - np.outer(factor[step], explained)
            spare, squares = spare - factor[step] ** 2, squares - explained**2
            chosen.append(best)
        return chosen

    def _design_effects(self, first: Array, second: Array) -> Array:
        """Return how far groups inflate the variance of each product of two sets of columns."""
        if self.between is None:
            return np.ones((len(first.T), len(second.T)))
        count, n = self.between.shape
        a, b = (
            np.sum((self.between @ x) ** 2, 0) / (np.sum(x**2, 0) + _ROUNDING)
            for x in (first, second)
        )
        within = np.outer(1 - a, 1 - b) / max(n - count, 1)
        return np.asarray(np.maximum(n * (np.outer(a, b) / count + within), 1.0))

    def _with_blocks(self, targets: Array, known: Array, columns: Columns) -> Array:
        """Add each block of terms that together predict a direction, and y too.

        Many weak effects, such as those of small levels, confound although none is selected. What a
        regression would adjust for need not be seen to predict y.
        """
        k, (left, basis) = self.whole.shape[1], _residuals(targets, known)
        others = {j: x for j, x in self.columns.items() if j not in columns}
        mains = zip(self._main_effects(others), repeat(_MAIN_LEVELS))
        products = zip(self._products(others), repeat(_LEVELS))
        for block, (of_y, of_direction) in chain(mains, products):
            block = self._standard(block)
            rest, new = _residuals(left, block - basis @ (basis.T @ block))
            if len(basis.T) + len(new.T) > _MOST_SPENT * len(left):  # Keep its principal axes.
                new = new[:, ::-1][:, : max(len(left) // 2 - len(basis.T), 0)]
                rest = left - new @ (new.T @ left)
            count, df = max(len(new.T), 1), len(left) - len(basis.T) - len(new.T)
            # A block that predicts y only through the tested columns does not confound them.
            before, after = (
                np.sum(np.c_[_residuals(x[:, :k], x[:, 2 * k :])[0], x[:, k:]] ** 2, axis=0)
                for x in (left, rest)
            )
            ratios = (before / (after + _ROUNDING**2) - 1) * df / count
            ratios /= self._design_effects(new, left).sum(axis=0).clip(1) / count
            chances = stats.f.sf(ratios, count, df)
            chances[before < 1e-6] = 1.0
            if chances[:k].min() <= of_y and chances[k:].min() < of_direction:
                left, basis = rest, np.hstack([basis, new])
        return basis

    def _main_effects(self, others: dict[int, Any]) -> Iterator[Array]:
        """Yield the `others` columns as they are; and the levels of each close category."""
        if others:
            yield np.hstack([self.plain[j] for j in others])
        yield from map(self._dummies, self._categories(others))

    def _categories(self, others: dict[int, Any]) -> list[int]:
        return [j for j in self.levels if j in others and not _is_ordered(others[j])]

    def _products(self, others: dict[int, Any]) -> Iterator[Array]:
        """Yield each close column's products with the closest; its gaps, calendar and levels."""
        closest, categories = [self.plain[j] for j in others][:6], self._categories(others)
        for j in (j for j in self.crossed if j in others):
            yield self.plain[j] * np.hstack([self.plain[j], self.plain[j] ** 2, *closest])
            if (is_gap := pd.Series(others[j]).isna().to_numpy()).any():
                yield is_gap[:, None] * np.hstack(closest)
            if (values := pd.Series(others[j])).dtype.kind == "M":
                calendar = values.dt.dayofweek, values.dt.month, values.dt.hour
                yield from (pd.get_dummies(x, dtype=float).to_numpy() for x in calendar)
            if j in categories:
                yield from (self._dummies(j) * x for x in closest[:3])
            elif j in self.levels:
                yield self._dummies(j)
        yield from (self._dummies(*pair) for pair in combinations(categories[:4], 2))

    def _dummies(self, *columns: int) -> Array:
        """Return those of the commonest combinations of some columns' levels."""
        cells = np.dot(_MOST_LEVELS ** np.arange(len(columns)), [self.levels[j] for j in columns])
        return 1.0 * (cells[:, None] == pd.Series(cells).value_counts().index.values[:_MOST_LEVELS])

    def _with_trees(self, targets: Array, known: Array, others: Array) -> Array:
        """Add a forest's held-out predictions of all residuals, if those of y are any good."""
        n, k, roots = len(targets), self.whole.shape[1], self.roots[:, None]
        left = self._standard(_residuals(targets, known)[0] / roots) / roots
        guesses = self._standard(self._forest_guesses(others, left))
        n_effective = n / self._design_effects(roots * left[:, :k], guesses[:, :k]).max()
        if (misfit := np.sum((roots * left * guesses)[:, :k]) * (n_effective / k) ** 0.5) < 0:
            return known
        # The forest smooths a step, which the best splits of small trees find. They also fit
        # noise, and so wait for a misfit whose z is above 2.
        tree = DecisionTreeRegressor(
            max_leaf_nodes=12, min_samples_leaf=_FEWEST_ROWS, random_state=0
        )
        for _ in range(3 if misfit > 2 else 0):
            nodes = tree.fit(others, _residuals(targets[:, :k], known)[0]).decision_path(others)
            known = np.hstack([known, self._standard(1.0 * nodes[:, 1::2].toarray())])
        return np.hstack([known, guesses])

    def _forest_guesses(self, X: Array, y: Array) -> Array:
        """Predict each row from trees that saw neither it, nor its duplicates or its group."""
        leaf, is_plain = max(3, len(y) // 500), self.units is None
        forest = ExtraTreesRegressor(
            20, min_samples_leaf=leaf, bootstrap=True, oob_score=is_plain, random_state=0
        )
        given = {} if self.sample.weights is None else {"sample_weight": self.roots**2}
        if not is_plain:
            splits = list(GroupKFold(4).split(X, groups=self.units))
            with config_context(enable_metadata_routing=False):
                return np.asarray(cross_val_predict(forest, X, y, cv=splits, params=given))
        with warnings.catch_warnings(action="ignore"):  # A rare row is in every tree's bag.
            return np.asarray(forest.fit(X, y, **given).oob_prediction_)

    def _test(self, targets: Array, known: Array, crossed: list[Array]) -> tuple[float, bool]:
        """Share the level among the model's own direction, the plain ones, and interactions.

        Tell also whether the model makes use of what the column adds.
        """
        left, basis = _residuals(targets, known)
        y, own, plain = np.split(left, np.array([1, 2]) * self.whole.shape[1], axis=1)
        if plain.size and np.sum(plain**2) < _ROUNDING:  # It is a function of the other columns.
            return 1.0, False
        t_test = _ProductTest(self, basis)

        def tested(y: Array, direction: Array) -> tuple[float, float]:
            return t_test(y, direction, self._variances(y, direction))

        t, df = tested(y, own)
        # The model learnt its direction from the other folds' y, which can double the variance. In
        # a panel it learnt from the tested units themselves, so that no variance would do.
        is_panel = self.sample.times is not None and self.sample.groups is not None
        shares = [] if is_panel else [(1, stats.t.sf(t / INFLATION**0.5, df))]
        first = targets[:, 2 * len(y.T) :][:, :1]
        products = np.hstack([first[:, :0], *(first * ranks[:, None] for ranks in crossed)])
        for share, directions in ((2, plain), (1, products - basis @ (basis.T @ products))):
            if pairs := [(a[:, None], b[:, None]) for a in y.T for b in directions.T]:
                sizes = [abs(t_test(a, b, [self.variance])[0]) for a, b in pairs]
                best, df = tested(*pairs[np.argmax(sizes)])
                shares.append((share, 2 * len(pairs) * stats.t.sf(abs(best), df)))
        total = sum(share for share, _ in shares)
        pvalue = min((p * total / share for share, p in shares), default=1.0)
        return float(np.clip(pvalue, SMALLEST, 1)), t > 0

    def _prewhitened(self, targets: Array, known: Array) -> tuple[Array, Array]:
        """Filter a series so that its errors are white. The weights are put back afterwards."""
        order, width = np.argsort(cast(Array, self.sample.times)[self.rows]), self.whole.shape[1]
        both = center(np.hstack([targets, known]) / self.roots[:, None])[order]
        errors, basis = _residuals(both[:, :width], both[:, width:])
        spectrum = Spectrum.fit(errors[:, errors.std(axis=0).argmax()], basis, len(order))
        both = self._standard(spectrum.filtered(both, -0.5)[np.argsort(order)])
        return both[:, : len(targets.T)], both[:, len(targets.T) :]

    def _variances(self, y: Array, direction: Array) -> list[Variance]:
        """Return the variance; and for a series of brief dependence, a steadier one beside it."""
        if (times := self.sample.times) is None:
            return [self.variance]
        # An effect is no dependence, whether it is on a number or between the classes.
        classes = pd.get_dummies(self.sample.strata[self.rows]).to_numpy(float)
        pairs = zip(_residuals(y, direction)[0].T, _residuals(direction, classes)[0].T)
        counts = (most_blocks(*pair, times[self.rows], FINER_BLOCKS) for pair in pairs)
        return [self.variance, Variance(self.sample, self.rows, n_blocks=min(counts))]


class _ProductTest:
    """The t-test of a sum of products of residuals, which a regression on this `basis` left."""

    def __init__(self, test: CovarianceTest, basis: Array) -> None:
        self.test, self.df = test, len(basis) - len(basis.T)
        self.parts, self.means = test.parts, test.means
        # A regression hides the share of a row's noise, or of a part's mean, that is its leverage.
        self.of_rows, self.of_means = (
            (1 - np.minimum(np.sum(x**2, axis=1, keepdims=True), 0.9)) ** -0.5
            for x in (basis, self.means @ basis)
        )
        if test.between is not None:
            self.between, self.sizes = test.between, np.diff(test.between.indptr)
            self.free = 1 + _ROUNDING - np.sum((self.between @ basis) ** 2, axis=1)

    def __call__(self, y: Array, direction: Array, kinds: list[Variance]) -> tuple[float, float]:
        """Return t and its df, by the largest of these `kinds` of sandwich and the pooled ones."""
        total, squares = np.sum(y * direction), np.sum(direction**2, axis=1)
        size = squares.sum() + _ROUNDING
        noise = y - direction * total / size
        means = self.means @ noise
        shared = self.means.T @ (means * self.of_means)
        own = (noise - self.means.T @ means) * self.of_rows
        influence = np.sum((shared + own) * direction, axis=1)
        influence /= 1 - np.bincount(self.parts, squares / size)[self.parts]
        estimate = Estimate(total, np.bincount(self.test.rows, influence, len(self.test.sample)))
        # The sandwich alone is too small for a rare level that has no events, or for few groups.
        pooled = max(_pooled_variance(y, direction, self.df), _ROUNDING**2)
        variance = max(pooled, *(kind.error(estimate) ** 2 for kind in kinds))
        df = min(kinds[-1].df, self.df)
        if self.test.units is not None:
            between, df_between, share = self._between_groups(noise, direction / size**0.5)
            variance = max(variance, between * size)
            df = min(df, df_between / max(share, between * size / variance) ** 2)  # Satterthwaite
        return float(total / variance**0.5), df

    def _between_groups(self, noise: Array, direction: Array) -> tuple[float, float, float]:
        """Return the groups' pooled variance, its df, and their share of a unit `direction`.

        Terms that tell groups apart use up the groups' degrees of freedom, however many the rows.
        """
        of_groups, df = self.between @ direction, max(self.free.sum() - 2, 1.0)
        shares = np.sum(of_groups**2, axis=1) + _ROUNDING**2
        # What a group's rows have in common counts for more in a large group.
        growth = np.average(self.sizes, weights=shares) / np.average(self.sizes, weights=self.free)
        variance = _pooled_variance(self.between @ noise, of_groups, df) * max(growth, 1.0)
        return variance, df, shares.sum()


def _mean_contrasts(parts: Array, roots: Array) -> Any:
    """Return a sparse matrix with an orthonormal row for the weighted mean of each part."""
    sums = summing(parts)
    return sparse.csr_array(sums.multiply(roots / np.sqrt(sums.T @ (sums @ roots**2))))


def _pooled_variance(y: Array, direction: Array, df: float) -> float:
    """Return the variance of the sum of products, if all rows of y have one covariance."""
    return float(np.sum((y.T @ y) * (direction.T @ direction)) / df)


def _residuals(targets: Array, terms: Array) -> tuple[Array, Array]:
    """Return the residuals of least squares, and an orthonormal basis of the terms."""
    squares, axes = np.linalg.eigh(terms.T @ terms)
    basis = terms @ (axes[:, squares > _ROUNDING] / np.sqrt(squares[squares > _ROUNDING]))
    return targets - basis @ (basis.T @ targets), basis


def _is_ordered(values: Any) -> bool:
    return pd.Series(values).infer_objects().dtype.kind in "biufmM"


def _may_be_category(values: Any, n_units: int) -> bool:
    """Tell whether a column is text, or evenly spaced numbers that several units share each."""
    if not _is_ordered(values):
        return True
    keys = tables.sort_keys(values)
    steps = np.diff(np.unique(keys[np.isfinite(keys)]))
    return bool(0 < len(steps) < n_units / 3 and np.mean(np.isclose(steps, steps.min())) > 0.8)


def _ranks(values: Any) -> Array:
    """Return a column's ranks between -1/2 and 1/2. Gaps lie in the middle."""
    return np.asarray(pd.Series(tables.sort_keys(values)).rank(pct=True).fillna(0.5)) - 0.5


def _directions(values: Any) -> Array:
    """Return a column's ranks, their squares and its gaps; or its common levels or words."""
    if _is_ordered(values := pd.Series(values)):
        ranks = _ranks(values)
        found = [ranks, ranks**2] if values.nunique() > 2 else [ranks]
        return np.column_stack([*found, values.isna()] if values.hasnans else found)
    tokens = pd.Series(tables.value_codes(values))
    if np.median(np.bincount(tokens)[tokens]) < _FEWEST_ROWS:  # This is free text.
        tokens = pd.Series([re.findall(r"\w+", str(x).lower()) for x in values]).explode()
    common = tokens.value_counts().loc[lambda x: x >= _FEWEST_ROWS].index[:_MOST_LEVELS]
    counts = np.zeros((len(values), len(common) + 1))  # The last column takes the rare ones.
    np.add.at(counts, (tokens.index, common.get_indexer(tokens)), 1)
    return counts[:, :-1]


def _spline(values: Any) -> Array:
    """Return terms for a smooth function of a numeric column: itself, and hinges in its ranks."""
    if not _is_ordered(values) or pd.Series(values).nunique() < 3:
        return np.empty((len(values), 0))
    keys, count = tables.sort_keys(values), min(_KNOTS, 1 + len(values) // 25)
    knots = np.arange(count) / count - 0.5
    filled = np.where(np.isfinite(keys), keys, np.median(np.append(keys[np.isfinite(keys)], 0)))
    return np.column_stack([filled, np.abs(_ranks(values)[:, None] - knots)])
