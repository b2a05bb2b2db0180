"""The noise that a Randomizer drew. A fit's record keeps it, since a test conditions on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..data import tables
from ..data.design import center, residuals
from ..families import Family
from ..numerics.jit import Array
from ..numerics.residuals import FullModel

#: How many numbers are converted at a time, so that no step needs another copy of X.
_CHUNK = 2_000_000
_MOST_LEVELS = 50


def row_chunks(n: int, width: int) -> list[slice]:
    size = max(_CHUNK // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


@dataclass(frozen=True, eq=False)
class Draw(ABC):
    """`holdout` is the share of the information that later steps do not get."""

    family: Family
    holdout: float

    @abstractmethod
    def applied(self, values: Array) -> Array:
        """The clean values, as later steps saw them."""


@dataclass(frozen=True, eq=False)
class GaussianDraw(Draw):
    """The noise is ``standard @ root``, and y counts as a table of one column.

    Attributes
    ----------
    standard : ndarray of shape (n, r)
        Independent standard normal numbers, in single precision to halve their size.
    root, inverse : ndarray of shape (r, d) and (d, r)
        A root of the noise's covariance, and what undoes it.
    """

    standard: Array
    root: Array
    inverse: Array

    @classmethod
    def of_X(cls, X: Array, holdout: float, random: np.random.Generator) -> "GaussianDraw":
        """With the covariance of the rows: features that move together get noise that does."""
        scaled = residuals(X)
        np.nan_to_num(scaled, copy=False)
        scales = np.sqrt(np.einsum("ij,ij->j", scaled, scaled))
        divisors = np.where(scales > 0, scales, np.inf)  # A constant column gets exact zeros.
        scaled /= divisors
        is_wide = X.shape[1] > len(X)
        squares, axes = np.linalg.eigh(scaled @ scaled.T if is_wide else scaled.T @ scaled)
        lengths, axes = np.sqrt(squares[squares > 1e-10]), axes[:, squares > 1e-10]
        if is_wide:
            axes = scaled.T @ axes / lengths
        lengths *= np.sqrt(holdout / (1 - holdout) / max(len(X) - 1, 1))
        standard = random.standard_normal((len(X), len(lengths)), dtype=np.float32)
        root, inverse = (axes * lengths).T * scales, axes / lengths / divisors[:, None]
        return cls(Family.X, holdout, standard, root, inverse)

    @classmethod
    def of_y(cls, X: Any, y: Array, holdout: float, random: np.random.Generator) -> "GaussianDraw":
        size = np.sqrt(holdout / (1 - holdout) * _residual_variance(X, y))
        standard = random.standard_normal((len(y), 1), dtype=np.float32)
        root, inverse = np.full((1, 1), size), np.full((1, 1), 1 / size if size else 0.0)
        return cls(Family.GAUSSIAN, holdout, standard, root, inverse)

    def applied(self, values: Array) -> Array:
        noised = np.array(values, dtype=float).reshape(len(values), -1)
        for rows in row_chunks(*noised.shape):
            noised[rows] += self.standard[rows] @ self.root
        return noised.reshape(values.shape)

    def sums(self, weights: Array) -> Array:
        """``weights @ standard``, in double precision."""
        chunks = row_chunks(*self.standard.shape)
        return np.sum([weights[:, rows] @ self.standard[rows] for rows in chunks], axis=0)


@dataclass(frozen=True, eq=False)
class DiscreteDraw(Draw):
    """Flipped labels, as 0 and 1, or thinned counts."""

    seen: Array

    @classmethod
    def of_labels(cls, y: Array, holdout: float, random: np.random.Generator) -> "DiscreteDraw":
        flipped = random.random(len(y)) < flip_probability(holdout)
        return cls(Family.BINOMIAL, holdout, np.where(flipped, 1 - y, y))

    @classmethod
    def of_counts(cls, y: Array, holdout: float, random: np.random.Generator) -> "DiscreteDraw":
        whole = np.nan_to_num(y)
        if (whole < 0).any() or (whole != np.round(whole)).any():
            raise ValueError(
                "A Randomizer thins counts for a Poisson model, and y has values that are not "
                "whole numbers from 0 up. Pass the counts themselves, and not rates."
            )
        return cls(Family.POISSON, holdout, random.binomial(whole.astype(int), 1 - holdout) + 0 * y)

    def applied(self, values: Array) -> Array:
        return self.seen.copy()

    def held_out(self, y: Array) -> tuple[Array, Array]:
        """A response and an offset that follow y's own model, given what was seen."""
        if self.family is Family.POISSON:
            return y - self.seen, np.full(len(y), np.log(self.holdout))
        flip = flip_probability(self.holdout)
        return y, (2 * self.seen - 1) * np.log((1 - flip) / flip)


def flip_probability(holdout: float) -> float:
    """Flipping with this chance leaves the share `holdout` of a balanced label's variance."""
    return float(1 - np.sqrt(1 - holdout)) / 2


def _residual_variance(X: Any, y: Array) -> float:
    """A rough one will do: it sets how much noise is added, and the test estimates its own."""
    seen = ~np.isnan(y)
    if seen.sum() < 2:
        return 0.0
    features = center(_rough_features(X)[seen])
    variance = FullModel.fit(features, y[seen], True, fewest_df=5).variance
    return max(variance, 1e-20 * float(y[seen].var()))


def _rough_features(table: Any) -> Array:
    """Whatever of a table is numbers or categories, with gaps filled and categories as dummies."""
    n = tables.n_rows(table)
    try:
        numbers = tables.numbers_only(table).reshape(n, -1)
    except (ValueError, MemoryError):  # Such as documents.
        return np.empty((n, 0))
    parts = [np.nan_to_num(residuals(np.where(np.isinf(numbers), np.nan, numbers)))]
    for position in np.flatnonzero(~tables.numeric_columns(table)):
        column = tables.take_columns(table, np.array([position]))
        codes, levels = pd.factorize(np.asarray(column).ravel())
        if len(levels) <= min(_MOST_LEVELS, n / 5):
            parts.append(1.0 * (codes[:, None] == np.arange(len(levels))))
    return np.hstack(parts)
