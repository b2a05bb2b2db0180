"""The noise that a Randomizer drew. A fit's record keeps it, since a test conditions on it."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from ..data.design import residuals
from ..numerics.jit import Array

#: How many numbers are converted at a time, so that no step needs another copy of X.
_CHUNK = 2_000_000
#: The `family` of noise that is added to X.
OF_X = "X"


def row_chunks(n: int, width: int) -> list[slice]:
    size = max(_CHUNK // max(width, 1), 1)
    return [slice(start, start + size) for start in range(0, n, size)]


@dataclass(frozen=True, eq=False)
class Draw(ABC):
    """`family` names a model of y. `holdout` is the share that later steps do not get."""

    family: str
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
        return cls(OF_X, holdout, standard, root, inverse)

    @classmethod
    def of_y(
        cls, family: str, n: int, variance: float, holdout: float, random: np.random.Generator
    ) -> "GaussianDraw":
        size = np.sqrt(holdout / (1 - holdout) * variance)
        standard = random.standard_normal((n, 1), dtype=np.float32)
        root, inverse = np.full((1, 1), size), np.full((1, 1), 1 / size if size else 0.0)
        return cls(family, holdout, standard, root, inverse)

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

    def applied(self, values: Array) -> Array:
        return self.seen.copy()


def flip_probability(holdout: float) -> float:
    """Flipping with this chance leaves the share `holdout` of a balanced label's variance."""
    return float(1 - np.sqrt(1 - holdout)) / 2
