"""The families of models for y: least squares, and the generalized linear models."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import expit, log_softmax, logit, ndtr
from sklearn import linear_model as stock

from ...adapters.linearized import logistic_step, through_sums, unsupervised_step
from ...data import responses, tables
from ...design.terms import rough_features
from ...exceptions import CannotTestError
from ...fitting.declared import objective_of
from ...fitting.draws import DiscreteDraw, Draw, GaussianDraw, flip_probability
from ...fitting.roles import estimator_type
from ...numerics import least_squares
from ...numerics.jit import Array
from ...numerics.likelihood import QuadraticApproximation, maximize
from ...results.result import Note, Severity, Shown, events_named

#: Draws a response, in the user's own type, that is unrelated to X.
NullSampler = Callable[[np.random.Generator], Any]
#: Flipped labels drown an event that is rarer. See the study of held-out rows.
_RARE = 0.15
_HANDFUL = 10
#: How often Poisson counts are taken for overdispersed.
_DISPERSION_LEVEL = 0.01


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """A response, as its family reads it. Every array has one entry for each row.

    Attributes
    ----------
    y : ndarray
        As numbers, with NaN where it is missing.
    classes : sequence
        What those numbers stand for, if they are labels.
    name, title : str
        The family in a stored draw, and in a sentence.
    is_linear : bool
        Whether estimates are linear in y, so that a test can move y and refit any step.
    has_intercept : bool
        Whether an intercept means anything.
    most_skewness : float
        Up to this, a linearized statistic is taken to be normal.
    can_be_noised : bool
        Whether it has a `draw`. If not, a Randomizer holds back rows.
    holdout : float
        What a Randomizer keeps back by default. See the holdout study in the measurements.
    """

    y: Array
    classes: Sequence[Any] = ()
    offset: Array | float = 0.0
    weights: Array | None = None

    name: ClassVar[str]
    title: ClassVar[str]
    is_linear: ClassVar[bool] = False
    may_be_overdispersed: ClassVar[bool] = False
    has_intercept: ClassVar[bool] = True
    most_skewness: ClassVar[float] = 0.12
    can_be_noised: ClassVar[bool] = False
    holdout: ClassVar[float]
    estimators: ClassVar[tuple[type, ...]] = ()

    # Its y.

    @staticmethod
    @abstractmethod
    def suits(predictor: Any, y: Any) -> bool:
        """Whether a fit that ends in `predictor`, which may be None, is of this family."""

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        return cls(tables.as_response(y))

    def written(self, y: Any, values: Array) -> Any:
        """Numbers such as `self.y`, in the container and type of the user's y."""
        return responses.like_response(y, values)

    def weighted(self, weights: Array) -> Self:
        """The model with sample weights, scaled so that their unit is moot."""
        return replace(self, weights=weights / weights[weights > 0].mean())

    @cached_property
    def row_weights(self) -> Array:
        """Each row's weight in the likelihood: zero where y is missing."""
        return ~np.isnan(self.y) * (1.0 if self.weights is None else self.weights)

    @cached_property
    def weighted_y(self) -> Array:
        return np.asarray(self.row_weights * np.nan_to_num(self.y))

    @property
    def counted(self) -> Array:
        """y in the rows that have it, and have a weight."""
        return self.y[self.row_weights > 0]

    @property
    def mean(self) -> float:
        return float(self.weighted_y.sum() / self.row_weights.sum())

    def take(self, rows: Array) -> Self:
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        taken: dict[str, Any] = {k: v[rows] for k, v in values.items() if isinstance(v, np.ndarray)}
        return replace(self, **taken)

    # Its fit.

    @abstractmethod
    def at(self, predictor: Array) -> QuadraticApproximation:
        """The log-likelihood around a linear predictor."""

    def log_likelihood(self, predictor: Array) -> float:
        """That of `at` alone, which some families can give far more quickly."""
        return self.at(predictor).log_likelihood

    def null_predictor(self) -> float:
        """The constant predictor that a fit starts from."""
        return 0.0

    @property
    def outcomes(self) -> list[Any]:
        """What each of several predictors is for. They are stacked, one after the other."""
        return [None]

    def means(self, predictor: Array) -> Array:
        """The means of y at a linear predictor, without any offset."""
        raise CannotTestError(f"A {self.title} model has no one mean. Test a numeric or binary y.")

    def constant(self) -> QuadraticApproximation:
        return self.at(np.full(len(self.y) * len(self.outcomes), self.null_predictor()))

    def fit(self, basis: Array) -> QuadraticApproximation:
        """The likeliest model in the span of an orthonormal basis."""
        return maximize(self.at, basis, basis @ (basis.sum(axis=0) * self.null_predictor()))

    def replay(self, step: Any) -> Any:
        """The selective step for one that reads y, when the model is linearized."""
        return through_sums(step)

    @property
    def outcome_values(self) -> Array:
        """The one number that says most of each row's outcome, and by which rows may be sorted."""
        return self.y

    def forms_of_y(self) -> list[Array]:
        """What a column of X would hold, had y been left in the table."""
        return [self.y]

    # Its variances.

    @property
    def has_own_variance(self) -> bool:
        """Whether the variance follows from the mean. If not, the rows must show it."""
        return self.weights is None

    def n_events(self) -> float:
        """What the approximation for many rows depends on: of labels, the smallest class."""
        if self.classes:
            return float(min(np.sum(self.counted == code) for code in range(len(self.classes))))
        return float(len(self.counted))

    def overdispersion(self, basis: Callable[[], Array]) -> float:
        """How many times the family's own variance y has, if that is plainly above 1."""
        return 1.0

    @property
    def sizes(self) -> dict[str, int]:
        """What a report counts beside the rows, by its plural noun."""
        return {}

    # Its draws.

    def prefers_rows(self, X: Any) -> bool:
        """Whether added noise would be wrong or wasteful for this y."""
        return not self.can_be_noised

    def strata(self) -> Array:
        """Numbers from 0, of rows that should be held back in equal shares."""
        return np.nan_to_num(self.y).astype(int) if self.classes else np.zeros(len(self.y), int)

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        """Draw the noise that a Randomizer adds to a y of this family."""
        raise NotImplementedError

    def given(self, seen: Array, holdout: float) -> Self:
        """The model of what is left of y, given the noised y that the steps have `seen`."""
        raise NotImplementedError

    def null_sampler(self, y: Any, sigma: Callable[[], float], intercept: bool) -> NullSampler:
        """Return a way to draw a y that is unrelated to X.

        `sigma` estimates the errors' standard deviation. By default, y is permuted.
        """
        return lambda random: tables.shuffled(y, random.permutation(len(self.y)))

    # Its words.

    def is_own(self, predictor: Any) -> bool:
        """Whether a last step fits this very model, but for a penalty."""
        return isinstance(predictor, self.estimators)

    @property
    def ratio(self) -> str | None:
        """What exp of a coefficient is called, if the link is a logarithm."""
        return None

    def notes(self) -> list[Note]:
        """Return the notes that say how to read an estimate."""
        return []


def ratio_note(meaning: str, **values: Any) -> Note:
    text = f"Each estimate is the logarithm of {meaning}."
    return Note("ratio", text, Severity.PRINTED, Shown.IN_TEST, **values)


class Gaussian(Family):
    """A numeric y, and least squares."""

    name, title = "gaussian", "least squares"
    has_own_variance = False
    is_linear = can_be_noised = True
    holdout = 0.2
    estimators = (
        stock.ARDRegression, stock.BayesianRidge, stock.ElasticNet, stock.ElasticNetCV, stock.Lars,
        stock.LassoCV, stock.LinearRegression, stock.OrthogonalMatchingPursuit,
        stock.OrthogonalMatchingPursuitCV, stock.Ridge, stock.RidgeCV,
    )  # fmt: skip

    def is_own(self, predictor: Any) -> bool:
        is_plain = isinstance(predictor, stock.TweedieRegressor) and not predictor.power
        return super().is_own(predictor) or (is_plain and predictor.link != "log")

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        return True

    def at(self, predictor: Array) -> QuadraticApproximation:
        errors, weights = np.nan_to_num(self.y - predictor), self.row_weights
        likelihood = -weights @ errors**2 / 2
        return QuadraticApproximation(predictor, weights * errors, weights, likelihood, weights)

    def means(self, predictor: Array) -> Array:
        return predictor

    def null_predictor(self) -> float:
        return self.mean

    def fit(self, basis: Array) -> QuadraticApproximation:
        sums = self.weighted_y @ basis
        if (self.row_weights != 1).any():
            information = least_squares.weighted_product(basis, self.row_weights, basis)
            sums = np.linalg.lstsq(information, sums)[0]
        return self.at(basis @ sums)

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        """A rough variance will do: it sets how much is added, and the test estimates its own."""
        seen, variance, scales = ~np.isnan(self.y), 0.0, None
        if seen.sum() > 1:
            features = rough_features(X, seen, y := self.y[seen])
            fit = least_squares.FullModel.fit(features, y, True, fewest_df=5)
            variance = max(fit.variance, 1e-20 * float(y.var()))
            # With few rows a feature, the size of a row's noise would give its own residual away.
            has_rows = fit.df >= max(least_squares.FEWEST_DF, 8 * fit.basis.shape[1])
            can_follow = has_rows and not fit.is_sparse and fit.variance > 1e-18 * y.var()
            shapes, every_row = [(y - fit.residuals)[:, None], features], np.ones(len(y), bool)
            if can_follow and least_squares.is_heteroskedastic(shapes, fit.sizes, every_row):
                scales = np.ones(len(seen))
                scales[seen] = np.sqrt(least_squares.smooth_variances(fit) / variance)
        return GaussianDraw.of_y(self.name, len(self.y), variance, scales, holdout, random)

    def null_sampler(self, y: Any, sigma: Callable[[], float], intercept: bool) -> NullSampler:
        # Without an intercept, only a mean of zero makes every coefficient zero.
        mean, sd = np.nanmean(self.y) * intercept, sigma()
        return lambda random: random.normal(mean, sd, len(self.y)) + 0 * self.y


class Binomial(Family):
    """The logistic model of a binary outcome: log(μ / (1 - μ)) = Xβ."""

    name, title, ratio = "binomial", "logistic", "odds_ratio"
    can_be_noised, holdout = True, 0.36
    estimators = (stock.LogisticRegression, stock.LogisticRegressionCV)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        if predictor is None:
            return responses.n_classes(y) == 2
        return estimator_type(predictor) == "classifier"

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        return cls(*responses.as_events(y))

    def written(self, y: Any, values: Array) -> Any:
        return responses.relabelled(y, self.y, values)

    def log_likelihood(self, predictor: Array) -> float:
        linear = predictor + self.offset
        softplus = np.maximum(linear, 0) + np.log1p(np.exp(-np.abs(linear)))
        return float(self.weighted_y @ linear - self.row_weights @ softplus)

    def at(self, predictor: Array) -> QuadraticApproximation:
        linear, weights = predictor + self.offset, self.row_weights
        means, likelihood = expit(linear), self.log_likelihood(predictor)
        residuals, variances = self.weighted_y - weights * means, weights * means * expit(-linear)
        return QuadraticApproximation(
            predictor, residuals, variances, likelihood, weights, weights, 1 - 2 * means
        )

    def means(self, predictor: Array) -> Array:
        return np.asarray(expit(predictor))

    def null_predictor(self) -> float:
        return float(logit(np.clip(self.mean, 1e-3, 1 - 1e-3)))

    def replay(self, step: Any) -> Any:
        return logistic_step(step, lambda on: replace(self.take(on.rows), weights=on.weights).at)

    @property
    def sizes(self) -> dict[str, int]:
        return {events_named(self.classes[1]): int(self.counted.sum())}

    def prefers_rows(self, X: Any) -> bool:
        return not _RARE <= self.mean <= 1 - _RARE

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        flipped = random.random(len(self.y)) < flip_probability(holdout)
        return DiscreteDraw(self.name, holdout, np.where(flipped, 1 - self.y, self.y))

    def given(self, seen: Array, holdout: float) -> Self:
        """Given ỹ, flipped with chance ε, y is logistic with offset (2ỹ - 1)·log(1/ε - 1)."""
        flip = flip_probability(holdout)
        return replace(self, offset=np.nan_to_num(2 * seen - 1) * np.log((1 - flip) / flip))

    def null_sampler(self, y: Any, sigma: Callable[[], float], intercept: bool) -> NullSampler:
        chance = np.nanmean(self.y) if intercept else 0.5
        return lambda random: self.written(y, (random.random(len(self.y)) < chance) + 0 * self.y)

    def notes(self) -> list[Note]:
        meaning = "the odds ratio of the event {event!r}, against {other!r}"
        return [ratio_note(meaning, event=self.classes[1], other=self.classes[0])]


@dataclass(frozen=True, kw_only=True)
class _Classes(QuadraticApproximation):
    """`chances` has a row for each class but the first. Their predictors are stacked."""

    chances: Array
    weights: Array

    is_diagonal = False

    @property
    def n_rows(self) -> int:
        return len(self.weights)

    def hessian_product(self, columns: Array) -> Array:
        chances, stacked = self.chances[..., None], columns.reshape(*self.chances.shape, -1)
        centered = stacked - (chances * stacked).sum(axis=0)
        return (self.weights[:, None] * chances * centered).reshape(columns.shape)

    def scores(self, contrasts: Array) -> Array:
        return super().scores(contrasts).reshape(*self.chances.shape, -1).sum(axis=0)

    def pooled(self, multipliers: Array) -> Array:
        return self.residuals * np.tile(multipliers, len(self.chances))

    def log_determinant_gradient(self, basis: Array) -> Array:
        # Each row adds the variance of its classes' whitened vectors, the first of which is zero.
        chances, vectors = self.chances, self.whitened(basis).reshape(*self.chances.shape, -1)
        mean = (chances[..., None] * vectors).sum(axis=0)
        variance = (chances * (vectors**2).sum(axis=2)).sum(axis=0) - (mean**2).sum(axis=1)
        return (self.weights * chances * (((vectors - mean) ** 2).sum(axis=2) - variance)).ravel()


class Multinomial(Family):
    """log(P(class k) / P(first class)) = Xβₖ."""

    name, title, ratio = "multinomial", "multinomial logistic", "odds_ratio"
    estimators = (stock.LogisticRegression, stock.LogisticRegressionCV)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        is_classifier = predictor is not None and estimator_type(predictor) == "classifier"
        has_classes = responses.is_text(y) if predictor is None else is_classifier
        return has_classes and responses.n_classes(y) > 2

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        """Read the classes in their order; but a handful of rows, as of a typo, is no baseline."""
        codes, classes = responses.as_classes(y)
        first = int(np.argmax([np.sum(codes == k) >= _HANDFUL for k in range(len(classes))]))
        codes = np.where(codes == first, 0, codes + (codes < first))
        return cls(codes, [classes.pop(first), *classes])

    @property
    def outcomes(self) -> list[Any]:
        return list(self.classes[1:])

    def forms_of_y(self) -> list[Array]:
        return [self.y, *(1.0 * (self.y == k) for k in range(len(self.classes)))]

    def at(self, predictor: Array) -> QuadraticApproximation:
        weights, count = self.row_weights, len(self.outcomes)
        linear = np.vstack([np.zeros(len(weights)), predictor.reshape(count, -1)])
        logs = log_softmax(linear, axis=0)
        chances, members = np.exp(logs[1:]), self.y == np.arange(count + 1)[:, None]
        return _Classes(
            predictor,
            (weights * (members[1:] - chances)).ravel(),
            (weights * chances * (1 - chances)).ravel(),
            float((weights * members * logs).sum()),
            multipliers=np.tile(weights, count),
            skews=1 - 2 * chances.ravel(),
            chances=chances,
            weights=weights,
        )

    def replay(self, step: Any) -> Any:
        return unsupervised_step(step, "it reads a y with more than two classes")

    def notes(self) -> list[Note]:
        return [ratio_note("that outcome's odds ratio, against {other!r}", other=self.classes[0])]


@dataclass(frozen=True, eq=False)
class Poisson(Family):
    """log μ = Xβ. With `is_rate`, y times its weight is a count, and the weight is its exposure."""

    is_rate: bool = False

    name, title, ratio = "poisson", "Poisson", "rate_ratio"
    may_be_overdispersed = True
    can_be_noised, holdout = True, 0.3
    estimators = (stock.PoissonRegressor, stock.TweedieRegressor)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        objective = objective_of(predictor)
        return objective.power == 1 and objective.has_log_link

    def weighted(self, weights: Array) -> Self:
        """Whatever their scale, exposures show in that rates times weights are whole multiples."""
        are_whole = _are_whole(self.y[weights > 0])
        if not are_whole and (unit := _common_unit(np.nan_to_num(self.y) * weights)):
            return replace(self, weights=weights / unit, is_rate=True)
        return super().weighted(weights)

    def at(self, predictor: Array) -> QuadraticApproximation:
        linear, weights = predictor + self.offset, self.row_weights
        counts, means = self.weighted_y, weights * np.exp(np.minimum(linear, 300.0))
        likelihood = counts @ linear - means.sum()
        skews = np.ones(len(means)) if self._has_counts else None
        multipliers = 1.0 if self.is_rate else weights
        fit = QuadraticApproximation(predictor, counts - means, means, likelihood, weights)
        return replace(fit, multipliers=multipliers, skews=skews, variance_slope=1.0)

    @cached_property
    def _has_counts(self) -> bool:
        return self.is_rate or _are_whole(self.counted)

    def means(self, predictor: Array) -> Array:
        return np.exp(predictor)

    def null_predictor(self) -> float:
        return float(np.log(self.mean or 0.1) - np.mean(self.offset))

    @property
    def has_own_variance(self) -> bool:
        return self.is_rate or (self.weights is None and _are_whole(self.y))

    def n_events(self) -> float:
        if self.has_own_variance:
            return float(np.nan_to_num(self.y) @ self.row_weights)
        return float(np.sum(self.counted if self._has_counts else self.counted > 0))

    def overdispersion(self, basis: Callable[[], Array]) -> float:
        """The ratio of variance to mean, if Dean's score test shows it to be above 1.

        The statistic is Σ((y - μ)² - y + hμ) / √(2Σμ²), with h the leverage.
        """
        fit = self.fit(span := basis())
        means = fit.variances
        excess = fit.residuals**2 - (fit.residuals + means) + fit.leverage(span) * means
        if ndtr(-excess.sum() / np.sqrt(2 * means @ means)) > _DISPERSION_LEVEL:
            return 1.0
        return float(1 + excess.sum() / means.sum())

    def prefers_rows(self, X: Any) -> bool:
        """Thinning keeps back something independent only of Poisson counts."""
        if not _are_whole(self.y):
            return True
        features = rough_features(X, y=self.y)
        features = features if features.shape[1] < len(self.y) / 5 else features[:, :0]
        basis = least_squares.orthonormal_basis(np.column_stack([features, np.ones(len(self.y))]))
        return self.overdispersion(lambda: basis) > 1

    def strata(self) -> Array:
        return 1 * (self.y > 0)

    def draw(self, X: Any, holdout: float, random: np.random.Generator) -> Draw:
        whole = np.nan_to_num(self.y)
        if (whole < 0).any() or not _are_whole(whole):
            raise CannotTestError(
                "A Randomizer thins counts for a Poisson model, and y has values that are not "
                'whole numbers from 0 up. For rates, use family="rows".'
            )
        seen = random.binomial(whole.astype(int), 1 - holdout) + 0 * self.y
        return DiscreteDraw(self.name, holdout, seen)

    def given(self, seen: Array, holdout: float) -> Self:
        """What binomial thinning left of a Poisson count is Poisson, with offset log(holdout)."""
        return replace(self, y=self.y - seen, offset=float(np.log(holdout)))

    def null_sampler(self, y: Any, sigma: Callable[[], float], intercept: bool) -> NullSampler:
        exposures = self.row_weights if self.is_rate else np.ones(len(self.y))
        means = (self.mean if intercept else 1.0) * exposures
        divisors = exposures + (exposures == 0)
        return lambda random: random.poisson(means) / divisors + 0 * self.y

    def notes(self) -> list[Note]:
        return [ratio_note("the ratio of {what}", what="rates" if self.is_rate else "mean counts")]


def _are_whole(y: Array) -> bool:
    return not np.nan_to_num(y % 1).any()


def _common_unit(values: Array) -> float | None:
    """Euclid's greatest common divisor, up to rounding; None if it is too small to be one."""
    values = values[values > 0]
    unit = float(values.min(initial=np.inf))
    while unit > 1e-5 * values.max(initial=0.0) and len(values):
        misses = np.abs(values - unit * np.round(values / unit))
        if misses.max() < 1e-3 * unit:
            return float(values.sum() / np.round(values / unit).sum())
        unit = float(misses[misses >= 1e-3 * unit].min())
    return None


@dataclass(frozen=True, eq=False)
class Tweedie(Family):
    """Var y ∝ μ^power, fitted by Wedderburn's quasi-likelihood."""

    power: float = 2.0
    has_log_link: bool = True

    name, title = "tweedie", "gamma or Tweedie"
    has_own_variance = False
    estimators = (stock.GammaRegressor, stock.TweedieRegressor)

    @staticmethod
    def suits(predictor: Any, y: Any) -> bool:
        """Tell whether a step is of this family. With power 0 and no link it is least squares."""
        objective = objective_of(predictor)
        return objective.has_log_link or objective.name == "tweedie"

    @classmethod
    def read(cls, y: Any, predictor: Any) -> Self:
        _, power, has_log_link = objective_of(predictor)
        return cls(tables.as_response(y), power=power or 0.0, has_log_link=has_log_link)

    def at(self, predictor: Array) -> QuadraticApproximation:
        weights, y = self.row_weights, np.nan_to_num(self.y)
        means = self.means(predictor)
        if means.min() <= 0:
            return QuadraticApproximation(predictor, 0 * weights, weights, -np.inf)
        slopes = means if self.has_log_link else 1.0
        gains = weights * slopes / means**self.power
        likelihood = weights @ (y * _power(means, 1 - self.power) - _power(means, 2 - self.power))
        slope = 2 - self.power if self.has_log_link and self.power < 2 else None
        return QuadraticApproximation(
            predictor, gains * (y - means), gains * slopes, likelihood, gains, variance_slope=slope
        )

    def means(self, predictor: Array) -> Array:
        return np.exp(np.clip(predictor, -100, 100)) if self.has_log_link else predictor

    def null_predictor(self) -> float:
        return float(np.log(self.mean)) if self.has_log_link else self.mean

    def n_events(self) -> float:
        return float(np.count_nonzero(self.counted))

    @property
    def ratio(self) -> str | None:
        return "mean_ratio" if self.has_log_link else None

    def notes(self) -> list[Note]:
        return [ratio_note("the ratio of means")] if self.has_log_link else []


def _power(means: Array, exponent: float) -> Array:
    """The integral of means ** (exponent - 1)."""
    return means**exponent / exponent if exponent else np.log(means)
