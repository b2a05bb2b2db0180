"""The settings of a test. `SelectiveTest` documents them."""

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..numerics.truncated import ALTERNATIVES

Features = str | int | Iterable[str | int] | None
Clusters = str | Iterable[Any] | None
Seed = int | np.random.RandomState | np.random.Generator | None


def as_list(value: Any) -> list[Any]:
    """A setting that takes one value or several."""
    return [value] if isinstance(value, str) or not isinstance(value, Iterable) else list(value)


@dataclass(frozen=True, kw_only=True, eq=False)
class Settings:
    """What a test was asked for. `sigma` and `covariance` are still as the user gave them."""

    hypothesis: str = "auto"
    features: Features = None
    clusters: Clusters = None
    samples: int | Iterable[int] | None = None
    sigma: Any = None
    covariance: Any = "auto"
    conditioning: str = "auto"
    alternative: str = "two-sided"
    method: str = "auto"
    n_draws: int = 300
    random_state: Seed = None
    confidence_level: float | None = None
    merge_adjacent: bool = False
    tol: float = 1e-3
    alpha: float | None = None
    max_pieces: int = 1_000_000
    n_jobs: int | None = None
    progress: bool | str = "auto"
    include_unselected: bool = False
    units: str = "model"
    target: str = "auto"
    groups: Any = None
    time: Any = None
    error_rate: str = "fwer"
    contrasts: str = "baseline"
    outcome: Any = None

    @property
    def estimate(self) -> str | None:
        """The name of the built-in estimate of the noise, if `covariance` is one."""
        return self.covariance if isinstance(self.covariance, str) else None

    @property
    def gives_noise(self) -> bool:
        return self.sigma is not None or self.estimate is None

    @property
    def noise_is_not_of_the_rows(self) -> bool:
        """Whether the noise's covariance is any other than an estimate with the rows' own span."""
        return self.gives_noise or self.estimate in ("diagonal", "pair")

    @property
    def states_noise(self) -> bool:
        """Whether the caller gave the noise, or said that it is the same for all the rows."""
        return self.gives_noise or self.estimate == "constant"

    @property
    def leaves_rows_open(self) -> bool:
        """Whether the caller has not stated that the rows are independent, or how they are not."""
        return not (self.states_noise or self.groups is False)

    @property
    def asks_for_full_model(self) -> bool:
        """Whether a regression must get the simultaneous test."""
        is_pairwise = self.contrasts == "pairwise" and self.method == "auto"
        return self.method == "simultaneous" or is_pairwise

    @property
    def is_model_free(self) -> bool:
        """Whether nothing asks for the Gaussian test of clusters."""
        return self.estimate == "auto" and self.sigma is None and not self.merge_adjacent

    @property
    def is_default(self) -> bool:
        """Whether the caller has named neither the noise, nor the method, nor the conditioning."""
        return self.is_model_free and self.method == self.conditioning == "auto"

    @property
    def assumed_rows(self) -> str:
        """How the test takes the rows to depend on each other."""
        if self.time is not None:
            return "weak dependence between neighbouring observations"
        if self.groups is not None:
            return "independence between groups"
        if self.gives_noise and isinstance(self.covariance, tuple | list | np.ndarray):
            return "no dependence between rows beyond the given covariance"
        return "independent observations"

    def is_set(self, name: str) -> bool:
        """Whether a setting differs from its default."""
        value, default = getattr(self, name), getattr(Settings, name)
        if name in ("target", "conditioning"):  # Most tests follow the selection without a word.
            return value not in ("auto", "selected", "selection")
        return not (value is default or (np.isscalar(value) and value == default))

    def _check(self, **named: tuple[str, ...]) -> None:
        """Raise ValueError for a bad setting. `named` has the choices that the planner offers."""
        choices: dict[str, tuple[Any, ...]] = {
            "conditioning": ("auto", "selection", "hypothesis", "interval", "hybrid"),
            "alternative": ALTERNATIVES,
            "progress": (True, False, "auto"),
            "merge_adjacent": (True, False),
            "include_unselected": (True, False),
            "target": ("auto", "selected", "full", "marginal"),
            "error_rate": ("fwer", "fdr"),
            "contrasts": ("baseline", "pairwise"),
            "units": ("model", "input", "auto"),
            **named,
        }
        for name, allowed in choices.items():
            if getattr(self, name) not in allowed:
                self._reject(name, f"one of {allowed}")
        for name in ("confidence_level", "alpha"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, Real) and 0 < float(value) < 1):
                self._reject(name, "None or a number between 0 and 1")
        if not (isinstance(self.tol, Real) and 0 <= float(self.tol) < 1):
            self._reject("tol", "a number from 0 up to 1")
        for name, least in (("n_draws", 2), ("max_pieces", 1)):
            if not (isinstance(getattr(self, name), Integral) and getattr(self, name) >= least):
                self._reject(name, f"an integer of at least {least}")
        if self.error_rate == "fdr" and self.target != "marginal":
            raise ValueError(
                'error_rate="fdr" goes with target="marginal". For another table, use '
                'test().adjust("by").'
            )
        if self.sigma is not None and self.estimate != "auto":
            raise ValueError("Pass sigma or covariance, not both.")

    def _reject(self, name: str, expected: str) -> None:
        raise ValueError(f"{name} must be {expected}, but is {getattr(self, name)!r}.")
