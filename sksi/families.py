"""What is random in a test, and which law it follows."""

from enum import Enum
from typing import Any

from sklearn.linear_model import PoissonRegressor

from .fitting.roles import Named, estimator_type, flatten, regresses, steps_of


class Family(Enum):
    """Gaussian noise in X; or a y that is Gaussian, a yes or no, or a count."""

    X = "X"
    GAUSSIAN = "gaussian"
    BINOMIAL = "binomial"
    POISSON = "poisson"

    @property
    def is_discrete(self) -> bool:
        return self in (Family.BINOMIAL, Family.POISSON)


def family_of(steps: list[Named]) -> Family:
    """As the last of these flat steps has it."""
    if not regresses(steps):
        return Family.X
    if estimator_type(steps[-1][1]) == "classifier":
        return Family.BINOMIAL
    return Family.POISSON if _models_counts(steps[-1][1]) else Family.GAUSSIAN


def _models_counts(step: Any) -> bool:
    if hasattr(step, "cv") and getattr(step, "estimator", None) is not None:  # A search.
        return any(_models_counts(last) for _, last in flatten(steps_of(step.estimator))[-1:])
    return isinstance(step, PoissonRegressor)
