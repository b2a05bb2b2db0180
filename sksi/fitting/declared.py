"""What an estimator declares: its objective, the features that it uses, and its steps in words.

Other libraries' models are read by their parameters, and are never imported.
"""

import math
import re
from collections.abc import Iterable
from inspect import signature
from numbers import Real
from string import Formatter
from typing import Any, NamedTuple

import numpy as np
from sklearn import compose, linear_model, model_selection, naive_bayes, pipeline, tree
from sklearn.base import clone

from .._compat import l1_share
from ..data import tables
from ..data.columns import LINEAR_SCALERS
from ..data.rows import FEWEST_GROUPS, index_times
from ..exceptions import CannotTestError
from ..numerics.jit import Array
from . import roles
from .roles import Named, Role, Wrapper, held_by, is_stock, nested, roles_of, wrappers_and_model

_LINEAR_MODULES = ("sklearn.linear_model", "sklearn.cross_decomposition", "sksurv.linear_model")
_CATEGORY_PARAMETERS = (
    "categorical_features categorical_feature categorical_column cat_feature cat_column "
    "cat_features"
).split()
_BALANCE_PARAMETERS = (
    "class_weight class_weights auto_class_weights scale_pos_weight is_unbalance sampling_strategy"
).split()
_PATH_MODELS = (linear_model.ElasticNetCV, linear_model.LassoCV)
PENALIZED_CLASSIFIERS = "LogisticRegression LogisticRegressionCV Perceptron SGDClassifier".split()
DENSE_MODELS = (
    "LinearRegression Ridge RidgeCV RidgeClassifier RidgeClassifierCV BayesianRidge "
    "HuberRegressor GammaRegressor PoissonRegressor TweedieRegressor"
).split()


def last_predictor(steps: list[Named]) -> Any:
    """Return the model that these flat steps end in, inside any search or wrapper; or None."""
    if not steps:
        return None
    model = wrappers_and_model(steps[-1][1])[-1]
    return model if roles_of([("last", model)]) == [Role.PREDICTOR] else None


def is_linear(model: Any) -> bool:
    """Tell whether a model, and each one inside it, predicts by a weighted sum of its columns."""
    return all(
        getattr(part, "kernel", None) == "linear"
        or any(kind.__module__.startswith(_LINEAR_MODULES) for kind in type(part).__mro__)
        for part in _innermost(model)
    )


def is_tree(step: Any) -> bool:
    return isinstance(step, tree.BaseDecisionTree)


def has_intercept(steps: list[Named]) -> bool:
    """Whether the tested least-squares fit has an intercept: as the last step that says."""
    if roles_of(steps[-1:]) == [Role.PREDICTOR]:
        return bool(getattr(steps[-1][1], "fit_intercept", True))
    settings = (getattr(step, "fit_intercept", None) for _, step in reversed(steps))
    return bool(next((setting for setting in settings if setting is not None), True))


def _innermost(model: Any) -> list[Any]:
    """List the predictors in a model that have no other inside them, such as an ensemble's."""
    predictors = [part for part in nested(model) if hasattr(part, "predict")]
    holders = [x for x in predictors if any(hasattr(y, "predict") for y in [*nested(x)][1:])]
    # A booster only starts from its init, and then predicts by itself.
    return [x for x in predictors if x not in holders or "init" in _parameters(x)]


def _parameters(model: Any) -> dict[str, Any]:
    return dict(model.get_params(deep=False)) if hasattr(model, "get_params") else {}


class Objective(NamedTuple):
    """What a regressor minimises.

    Attributes
    ----------
    name : str
        As the model calls it.
    power : float or None
        That of the mean in the variance of y, as in Tweedie's family. None if it is of no mean.
    """

    name: str
    power: float | None
    has_log_link: bool = False

    @property
    def is_cox(self) -> bool:
        """Whether it is a booster's Cox model, in whose y a negative time is a censored one."""
        return self.name in ("survival:cox", "Cox")

    @property
    def is_known(self) -> bool:
        return self.power is not None or self.is_cox


_LEAST_SQUARES = Objective("squared_error", 0.0)
#: These estimate the location of y, without a link. The last three are AdaBoost's.
_OF_THE_CENTRE = (
    "squared_error squarederror regression regression_l2 l2 l2_root mse rmse "
    "mean_squared_error root_mean_squared_error absolute_error absoluteerror regression_l1 l1 "
    "mae mean_absolute_error huber pseudohubererror fair epsilon_insensitive "
    "squared_epsilon_insensitive linear square exponential"
).split()
_POWERS = {"poisson": 1.0, "gamma": 2.0, "tweedie": 1.5}


def objective_of(model: Any) -> Objective:
    """Return the objective of a regressor. An ensemble has one only if its members agree."""
    if roles.estimator_type(model) == "classifier" or type(model).__module__.startswith("sksurv."):
        return _LEAST_SQUARES  # The family follows from y, whatever the loss.
    if (declared := _own_objective(model)) != _LEAST_SQUARES:
        return declared
    members = (part for part in list(nested(model))[1:] if hasattr(part, "predict"))
    found = list(dict.fromkeys(map(objective_of, members))) or [_LEAST_SQUARES]
    return Objective(" and ".join(x.name for x in found), None) if found[1:] else found[0]


def quantile_of(model: Any) -> float | None:
    """Return the quantile of y that a regressor aims at, if any. Absolute errors aim at 0.5."""
    settings = _parameters(model)
    if "quantile" in (name := _own_objective(model).name.lower()):
        given = (settings.get(key) for key in ("quantile", "quantile_alpha", "alpha"))
        default = name.partition("alpha=")[2] or (0.5 if "loss_function" in settings else 0.9)
        return float(np.ravel(next((x for x in given if x is not None), default))[0])
    names = (
        str(settings.get(x)).lower() for x in ("objective", "loss", "loss_function", "criterion")
    )
    return 0.5 if any(x.endswith(("l1", "mae")) or "absolute" in x for x in names) else None


def is_huber(model: Any) -> bool:
    """Tell whether a regressor has Huber's loss, which gross errors in y do not move."""
    return "huber" in f"{_own_objective(model).name} {type(model).__name__}".lower()


def rebalances(model: Any) -> bool:
    """Tell whether any part weights or resamples the classes, which shifts its probabilities."""
    given = (_parameters(part).get(key) for part in nested(model) for key in _BALANCE_PARAMETERS)
    return any(str(x) not in ("None", "False", "1", "1.0") for x in given)


def _own_objective(model: Any) -> Objective:
    settings = _parameters(model)
    if isinstance(model, linear_model.TweedieRegressor):
        power, link = float(model.power), model.link
        found = Objective("tweedie", power, link == "log" or (link == "auto" and power > 0))
        return found if found.power or found.has_log_link else _LEAST_SQUARES
    declared = settings.get("objective") or settings.get("loss") or settings.get("loss_function")
    if isinstance(model, linear_model.PoissonRegressor) or settings.get("criterion") == "poisson":
        declared = "poisson"
    elif isinstance(model, linear_model.GammaRegressor):
        declared = "gamma"
    elif isinstance(model, linear_model.QuantileRegressor):
        declared = "quantile"
    name = declared if isinstance(declared, str) else getattr(declared, "__name__", repr(declared))
    # An objective may have a kind before it, as "count:poisson" does, or its settings after it.
    family, _, options = re.sub("^(count|reg):", "", name.lower()).partition(":")
    if not declared or (isinstance(declared, str) and family in _OF_THE_CENTRE):
        return _LEAST_SQUARES
    if not isinstance(declared, str) or family not in _POWERS:
        return Objective(name, None)
    given = settings.get("tweedie_variance_power") if family == "tweedie" else None
    given = given or options.partition("variance_power=")[2].partition(";")[0]
    # A single tree is tested by the means in its leaves, whatever grew it.
    return Objective(family, float(given or _POWERS[family]), not is_tree(model))


def transformations_of_y(steps: list[Named]) -> list[Any]:
    """List the functions and transformers that y meets in the last step, but for mere scalers."""
    wrappers = wrappers_and_model(steps[-1][1]) if steps else []
    found = (
        wrapper.func if wrapper.transformer is None else wrapper.transformer
        for wrapper in wrappers
        if isinstance(wrapper, compose.TransformedTargetRegressor)
    )
    return [x for x in found if x is not None and not isinstance(x, LINEAR_SCALERS)]


def transformed(y: Any, transformations: list[Any]) -> Array:
    """Apply `transformations_of_y` to the values that y has. Missing ones stay missing."""
    values = tables.as_response(y).copy()
    seen = ~np.isnan(values)
    for each in transformations:
        apply = clone(each).fit_transform if hasattr(each, "fit") else each
        values[seen] = np.ravel(apply(values[seen, None]))
    return values


def response_for(model: Any, y: Any) -> Any:
    """Return y without the codes that this model reads in it, or refuse them."""
    if type(model).__module__.startswith("sklearn.semi_supervised") and np.any(np.ravel(y) == -1):
        raise CannotTestError(
            f"{type(model).__name__} reads -1 in y as no label, and a test needs labels. Fit a "
            "classifier to the labelled rows, and test that."
        )
    if model is None or not objective_of(model).is_cox:
        return y
    signed = tables.as_response(y)
    return np.array([*zip(signed > 0, np.abs(signed))], [("event", bool), ("time", float)])


def missing_marker(model: Any) -> float:
    """Return the number that a model reads as a missing value in X, which is usually NaN."""
    markers = (_parameters(part).get("missing") for part in _innermost(model))
    return next((float(x) for x in markers if isinstance(x, int | float)), np.nan)


def declared_categories(model: Any, labels: Array) -> Array:
    """Return a mask of the columns that a model is told are categories, given their labels."""
    found = np.zeros(len(labels), dtype=bool)
    for part in _innermost(model):
        settings = _parameters(part)
        found |= isinstance(part, naive_bayes.CategoricalNB)
        if isinstance(types := settings.get("feature_types"), Iterable):
            found |= _mask_of([j for j, kind in enumerate(types) if kind == "c"], labels)
        for name in _CATEGORY_PARAMETERS:
            if (chosen := settings.get(name)) is not None:
                found |= _mask_of(chosen, labels)
    return found


def _mask_of(chosen: Any, labels: Array) -> Array:
    """Read a mask, positions or names. LightGBM also takes "0,2" and "name:shop,town"."""
    if isinstance(chosen, str):
        chosen = [int(x) if x.isdecimal() else x for x in chosen.removeprefix("name:").split(",")]
    if (chosen := np.atleast_1d(chosen)).dtype == bool:
        chosen = np.flatnonzero(chosen)
    wanted = set(chosen.tolist())
    return np.array([j in wanted or x in wanted for j, x in enumerate(labels.tolist())], bool)


def may_select(predictor: Any) -> bool:
    """Whether a last step's zero coefficients, if it has any, are a choice of features."""
    if (inner := held_by(predictor, Wrapper.SCORER | Wrapper.TARGET)) is not predictor:
        return may_select(inner)
    if is_stock(predictor, DENSE_MODELS):
        return bool(getattr(predictor, "positive", False))
    if is_stock(predictor, PENALIZED_CLASSIFIERS):
        return l1_share(predictor) > 0
    if isinstance(predictor, pipeline.Pipeline) or roles.is_search(predictor):
        return True
    if roles.predicts_survival(predictor):
        return hasattr(predictor, "l1_ratio")
    module = type(predictor).__module__
    return not module.startswith("sklearn.") or "linear_model" in module


def nonzero(predictor: Any) -> Array:
    """A mask of the coefficients in use; empty for a model without coefficients."""
    if (inner := held_by(predictor, Wrapper.SCORER | Wrapper.TARGET, fitted=True)) is not predictor:
        return nonzero(inner)
    sizes = np.abs(np.atleast_2d(getattr(predictor, "coef_", ())))
    if roles.predicts_survival(predictor) and may_select(predictor):
        sizes = sizes[:, -1]  # A column for each penalty, of which the last predicts.
    else:
        sizes = sizes.max(axis=0)  # A row for each class.
    # Coordinate descent leaves rounding at the top of an automatic grid, where nothing is in use,
    # and on the copy of a column that it uses.
    if isinstance(predictor, _PATH_MODELS) and not np.ndim(predictor.alphas):
        ratios = list(np.atleast_1d(getattr(predictor, "l1_ratio", 1.0)))
        chosen = ratios.index(getattr(predictor, "l1_ratio_", 1.0))  # Each has its own grid.
        if predictor.alpha_ == np.atleast_2d(predictor.alphas_)[chosen, 0]:
            return np.zeros(len(sizes), dtype=bool)
    return sizes > 1e-14 * sizes.max(initial=0.0)


class ImpliedTime(NamedTuple):
    """The argument `time` that a fit implies, or None; and a clause that says `why`."""

    time: Any = None
    why: str = ""


def implied_time(X: Any, estimators: Any) -> ImpliedTime:
    """Take the rows as a series if their index has dates, or the folds follow their order."""
    dates = index_times(X)
    if dates is not None and not dates.hasnans and dates.nunique() >= FEWEST_GROUPS:
        is_in_order = dates.is_monotonic_increasing and dates.is_unique
        return ImpliedTime(bool(is_in_order) or "index", "their index has dates")
    if any(map(_follows_time, nested(estimators))):
        return ImpliedTime(True, "the folds follow their order")
    return ImpliedTime()


def _follows_time(part: Any) -> bool:
    """Tell whether a splitter, or a search's listed splits, train only on earlier rows."""
    if isinstance(splits := getattr(part, "cv", None), list) and len(splits) > 1:
        return all(np.max(train) < np.min(test) for train, test in splits)
    return isinstance(part, model_selection.TimeSeriesSplit)


_HOLDERS = (pipeline.Pipeline, *roles.CONTAINERS)
_REMOVAL, _FOREST = "flagging of observations with ", "a random forest of {n_estimators} trees"
#: What the field calls a step of ours or of scikit-learn's. The fields are its parameters.
_TERMS = {
    "SimpleImputer": "{strategy} imputation",
    "KNNImputer": "imputation from {n_neighbors} nearest neighbours",
    "TargetImputer": "{strategy} imputation of the response",
    "StandardScaler": "standardisation",
    "OneHotEncoder": "dummy coding",
    "PCA": "principal components",
    "CookDistanceRemover": _REMOVAL + "Cook's distance above {threshold}/n",
    "DFFITSRemover": _REMOVAL + "a squared DFFITS above {threshold}p/(n - p)",
    "KNNRemover": _REMOVAL + "a {n_neighbors}-nearest-neighbour distance above {threshold}",
    "MeanShiftRemover": "outlier removal by a mean-shift lasso with penalty {alpha}",
    "LassoSelector": "lasso selection with penalty {alpha}",
    "ForwardSelector": "forward selection of {n_features_to_select} features",
    "LarsSelector": "{n_steps} steps of least angle regression",
    "MarginalScreening": "marginal screening to {k} features",
    "KMeans": "k-means with k = {n_clusters}",
    "AgglomerativeClustering": "hierarchical clustering with {linkage} linkage",
    "DBSCAN": "density clustering with radius {eps} and {min_samples} neighbours",
    "LocalOutlierFactor": "the local outlier factor with {n_neighbors} neighbours",
    "EllipticEnvelope": "a robust Mahalanobis distance",
    "IsolationForest": "an isolation forest of {n_estimators} trees",
    "FunctionTransformer": "a {func} transformation",
    "SelectKBest": "selection of {k} features by univariate {score_func}",
    "LinearRegression": "least squares",
    "Lasso": "the lasso with penalty {alpha}",
    "LassoCV": "the lasso with a cross-validated penalty",
    "Ridge": "ridge regression with penalty {alpha}",
    "RidgeCV": "ridge regression with a cross-validated penalty",
    "PoissonRegressor": "Poisson regression with penalty {alpha}",
    **dict.fromkeys(["RandomForestRegressor", "RandomForestClassifier"], _FOREST),
    "LogisticRegression": "logistic regression",
}
_WORDS = {"ward": "Ward's", "f_classif": "F tests", "f_regression": "F tests"}
#: These parameters do not change what a step is.
_INCIDENTAL = {"random_state", "random_seed", "n_jobs", "thread_count", "max_iter", "tol", "solver"}
_INCIDENTAL |= {"verbose", "verbosity", "silent", "allow_writing_files", "copy", "memory"}
_INCIDENTAL |= {"sparse_output", "handle_unknown", "feature_names_out", "enable_categorical"}
#: Of more values that a search tries, only the ends are given.
_MOST_VALUES = 6


def described_steps(estimator: Any) -> tuple[str, ...]:
    """Name each step, with what it holds and the parameters that were set and are not searched."""
    varied, found = roles.varied_parameters(estimator), []
    tuned = {k.rpartition("__")[2] for x in nested(estimator) for k in roles.varied_parameters(x)}
    for name, step in roles.flatten(roles.steps_of(held_by(estimator, Wrapper.SEARCH))):
        found += ["a step chosen by the search"] if name in varied else _with_parts(step, tuned)
    return tuple(found)


def search_space(search: Any) -> str:
    """Such as "alpha = 0.1, 1; max depth = 2, 4"."""
    spaces = (
        _setting(name.rpartition("__")[2], _tried(values))
        for grid in roles.grids_of(search)
        for name, values in grid.items()
    )
    return "; ".join(dict.fromkeys(spaces))


def _tried(values: Any) -> str:
    if hasattr(values, "rvs"):
        return "random draws"
    if len(values) <= _MOST_VALUES:
        return ", ".join(
            _described(x) if hasattr(x, "fit") else _text(x) or "other" for x in values
        )
    are_numbers = all(isinstance(x, Real) for x in values)
    return f"{len(values)} values" + (
        f" from {min(values):g} to {max(values):g}" if are_numbers else ""
    )


def _with_parts(step: Any, tuned: set[str]) -> list[str]:
    """Describe a step and what it holds. One that only deals out columns stands for its parts."""
    inner = [x for x in nested(_parameters(step)) if hasattr(x, "fit")]
    held = [*dict.fromkeys(_described(x, tuned) for x in inner if not isinstance(x, _HOLDERS))]
    if isinstance(step, _HOLDERS) or roles.adds_noise(step) or not hasattr(step, "fit"):
        return held
    own = _described(step, tuned)
    return [f"{own} of {' with '.join(held)}" if held else own]


def _described(step: Any, tuned: Iterable[str] = ()) -> str:
    """Such as "median imputation (SimpleImputer)", or "SVC (C = 10)"."""
    name, is_known = type(step).__name__, type(step).__module__.startswith(("sksi.", "sklearn."))
    term = _TERMS.get(name.removeprefix("SI"), "") if is_known else ""
    given = _parameters(step)
    defaults = {key: x.default for key, x in signature(type(step)).parameters.items()}
    fields = {field for _, field, _, _ in Formatter().parse(term)}
    if any(x in tuned or _text(given[x]) in ("", "None") for x in fields if x):
        term = ""
    said = {*_INCIDENTAL, *tuned, *(fields if term else ())}
    details = [name] * bool(term) + [
        _setting(key, text)
        for key, value in given.items()
        if key not in said and (text := _text(value)) not in ("", _text(defaults.get(key)))
    ]
    words = {key: _WORDS.get(_text(x), _text(x)) for key, x in given.items()}
    title = term.format_map(words).replace("_", " ") or name
    return f"{title} ({', '.join(details)})" if details else title


def _setting(parameter: str, value: str) -> str:
    name = parameter.replace("n_init", "starts").removeprefix("n_")
    return f"{name} = {value}".replace("_", " ")


def _text(value: Any) -> str:
    """Write a number, a word, a function or some class weights. Anything else is blank."""
    if isinstance(value, dict) and all(isinstance(x, Real) for x in value.values()):
        return ", ".join(f"{key}: {x:g}" for key, x in value.items())
    if isinstance(value, tuple) and all(isinstance(x, Real) for x in value):
        return f"({', '.join(map(_text, value))})"
    if isinstance(value, str | bool | None):
        return str(value)
    if isinstance(value, Real):
        return "" if math.isnan(value) else f"{value:g}"
    return getattr(value, "__name__", "").replace("<lambda>", "")
