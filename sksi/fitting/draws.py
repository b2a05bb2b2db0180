"""The noise that a Randomizer drew. A fit's record keeps it, since a test conditions on it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from ..data import matrices, tables
from ..data.design import center, lengths, residuals
from ..data.rows import FEWEST_GROUPS, Sampling, stratified_order
from ..numerics.jit import Array

#: The `family` of noise that is added to X.
OF_X = "X"


@dataclass(frozen=True, eq=False)
class Draw:
    """What a Randomizer did to the data before the later steps saw them.

    Attributes
    ----------
    family : str
        The name of the model of y, or `OF_X`.
    holdout : float
        The share of the information that the later steps did not get.
    is_gaussian, is_discrete, holds_rows : bool
        Whether it added Gaussian noise, changed labels or counts, or hid whole rows. One is true.
    mixes_rows : bool
        Whether the Gaussian noise is made from the rows, and is not stored.
    """

    family: str
    holdout: float
    is_gaussian: ClassVar[bool] = False
    is_discrete: ClassVar[bool] = False
    holds_rows: ClassVar[bool] = False
    mixes_rows: ClassVar[bool] = False

    def applied(self, values: Array) -> Array:
        """The clean values, as later steps saw them."""
        return values

    def hidden_rows(self, n_rows: int) -> Array:
        """A mask of the rows that the later steps did not get at all."""
        return np.zeros(n_rows, dtype=bool)

    def as_gaussian(self, X: Callable[[], Array]) -> "GaussianDraw | None":
        """The added noise with a root of its covariance, if there is any. `X` gives clean data."""
        return None

    def reveals_part_of(self, groups: Array) -> bool:
        """Whether what the steps saw of a group of rows tells of what was kept back of it."""
        return self.is_discrete

    @property
    def what_was_seen(self) -> str:
        """What the later steps got, in the words of a note."""
        return "some rows" if self.holds_rows else f"noised {'X' if self.family == OF_X else 'y'}"


@dataclass(frozen=True, eq=False)
class GaussianDraw(Draw):
    """The noise is ``standard @ root``, and y counts as a table of one column.

    Attributes
    ----------
    standard : ndarray of shape (n, r)
        Independent standard normal numbers, in single precision to halve their size.
    root, inverse : ndarray of shape (r, d) and (d, r)
        A root of the noise's covariance, and what undoes it.
    scales : ndarray of shape (n,), or None
        If y is heteroskedastic, a factor for each row's noise.
    """

    standard: Array
    root: Array
    inverse: Array
    scales: Array | None = None

    is_gaussian = True

    @classmethod
    def of_y(
        cls, family: str, n: int, variance: float, scales: Any, holdout: float, random: Generator
    ) -> "GaussianDraw":
        size = np.sqrt(holdout / (1 - holdout) * variance)
        standard = random.standard_normal((n, 1), dtype=np.float32)
        root, inverse = np.full((1, 1), size), np.full((1, 1), 1 / size if size else 0.0)
        return cls(family, holdout, standard, root, inverse, scales)

    @property
    def row_scales(self) -> Array:
        return np.ones(len(self.standard)) if self.scales is None else self.scales

    def applied(self, values: Array) -> Array:
        noised = np.array(tables.as_floats(values)).reshape(values.shape[0], -1)
        for rows in matrices.row_chunks(*noised.shape):
            noised[rows] += self.row_scales[rows, None] * self.standard[rows] @ self.root
        return noised.reshape(values.shape)

    def as_gaussian(self, X: Callable[[], Array]) -> "GaussianDraw":
        return self

    def sums(self, weights: Array) -> Array:
        """``weights @ standard``, in double precision."""
        chunks = matrices.row_chunks(*self.standard.shape)
        return np.sum([weights[:, rows] @ self.standard[rows] for rows in chunks], axis=0)


def _factors(X: Array, holdout: float) -> tuple[Array, Array]:
    """A root of the covariance of the noise for X, and what undoes it."""
    scaled = residuals(X)
    np.nan_to_num(scaled, copy=False)
    scales = lengths(scaled)
    divisors = np.where(scales > 0, scales, np.inf)  # A constant column gets exact zeros.
    scaled /= divisors
    is_wide = X.shape[1] > len(X)
    squares, axes = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
    sizes, axes = np.sqrt(squares[squares > 1e-10]), axes[:, squares > 1e-10]
    if is_wide:
        axes = scaled.T @ axes / sizes
    sizes *= np.sqrt(holdout / (1 - holdout) / max(len(X) - 1, 1))
    return (axes * sizes).T * scales, axes / sizes / divisors[:, None]


@dataclass(frozen=True, eq=False)
class MixingDraw(Draw):
    """Gaussian noise without a factorisation: each row gets a random mix of the centred rows.

    The n×n weights are made anew from the `seed`, a few rows at a time.
    """

    seed: int
    n_rows: int
    is_gaussian = mixes_rows = True

    @staticmethod
    def suits(shape: tuple[int, ...]) -> bool:
        """Whether the rows' covariance is too large to factorise."""
        return shape[1] > 2000 and 1000 < shape[0] < 10 * shape[1]

    @property
    def size(self) -> float:
        """The standard deviation of a weight."""
        return float(np.sqrt(self.holdout / (1 - self.holdout) / (self.n_rows - 1)))

    def weights(self) -> Iterator[tuple[slice, Array]]:
        """Standard normal, from the generator whose numbers NumPy promises never to change."""
        random = np.random.RandomState(self.seed)
        for start in range(0, self.n_rows, 512):
            stop = min(start + 512, self.n_rows)
            yield slice(start, stop), random.standard_normal((stop - start, self.n_rows))

    def applied(self, values: Any) -> Array:
        dtype = np.float32 if tables.is_float32(values) else np.float64
        noised = matrices.block(values, np.arange(self.n_rows), np.arange(values.shape[1]), dtype)
        centered = center(noised).astype(np.float32, copy=False)
        for rows, weights in self.weights():
            noised[rows] += (self.size * weights).astype(np.float32) @ centered
        return noised

    def as_gaussian(self, X: Callable[[], Array]) -> GaussianDraw:
        root, inverse = _factors(clean := X(), self.holdout)
        standard = (self.applied(clean) - clean) @ inverse
        return GaussianDraw(self.family, self.holdout, standard, root, inverse)


@dataclass(frozen=True, eq=False)
class DiscreteDraw(Draw):
    """Flipped labels, as 0 and 1, or thinned counts."""

    seen: Array
    is_discrete = True

    def applied(self, values: Array) -> Array:
        return self.seen.copy()


@dataclass(frozen=True, eq=False)
class RowDraw(Draw):
    """A mask of the rows that are `held` back. The others are seen as they are."""

    held: Array
    holds_rows = True

    @classmethod
    def of(
        cls, family: str, strata: Array, sampling: Sampling, holdout: float, random: Generator
    ) -> "RowDraw":
        """Hold back the same share of every stratum, in whole groups if there are any.

        A group counts for the rarest stratum of any of its rows. Rows of zero weight have no say,
        and are held back only with their group.
        """
        rows = np.arange(len(strata))
        counted = rows if sampling.weights is None else rows[sampling.weights > 0]
        groups = sampling.take(counted).groups
        units = np.arange(len(counted)) if groups is None else groups
        order = stratified_order(units, strata[counted], random)
        share = max(holdout, min(FEWEST_GROUPS / len(order), 0.5))
        is_held = np.empty(len(order), dtype=bool)
        is_held[order] = np.diff(np.floor(share * np.arange(len(order) + 1) + random.random())) > 0
        owners = rows if sampling.groups is None else sampling.groups
        return cls(family, holdout, np.isin(owners, owners[counted[is_held[units]]]))

    def hidden_rows(self, n_rows: int) -> Array:
        return self.held

    def reveals_part_of(self, groups: Array) -> bool:
        return bool(np.isin(groups[self.held], groups[~self.held]).any())


def draw_for_table(X: Any, holdout: float, random: Generator) -> Draw:
    """Draw noise for X with holdout / (1 - holdout) times its covariance, as suits its size."""
    if MixingDraw.suits(X.shape) and not np.isnan(matrices.stored_values(X)).any():
        return MixingDraw(OF_X, holdout, int(random.integers(2**32)), X.shape[0])
    root, inverse = _factors(tables.as_floats(X), holdout)
    standard = random.standard_normal((X.shape[0], len(root)), dtype=np.float32)
    return GaussianDraw(OF_X, holdout, standard, root, inverse)


def flip_probability(holdout: float) -> float:
    """Flipping with this chance leaves the share `holdout` of a balanced label's variance."""
    return float(1 - np.sqrt(1 - holdout)) / 2
