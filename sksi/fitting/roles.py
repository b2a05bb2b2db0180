"""The structure of an estimator: the steps inside it, and what each of them does.

Other libraries' estimators are told by their attributes and names, and are never imported.
"""

import sys
from collections.abc import Iterable, Iterator
from enum import Enum, Flag, auto
from traceback import walk_stack
from typing import Any, NamedTuple, NoReturn

import numpy as np
from sklearn import cluster, feature_selection, linear_model
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import Tags, get_tags

from .._compat import BaseSearchCV, safe_indexing
from ..data import tables
from ..data.columns import picked_positions
from ..data.design import Design
from ..exceptions import CannotTestError
from ..numerics.jit import Array

Named = tuple[str, Any]
_PIPELINE_MODULES = ("sklearn.pipeline", "sksi.pipeline")
_PREDICTORS = ("regressor", "classifier")
CONTAINERS = (ColumnTransformer, FeatureUnion)
#: A list, and not a rule, because tags do not say: TargetEncoder lives beside OneHotEncoder.
BLIND_STEPS = (
    "MaxAbsScaler MinMaxScaler RobustScaler StandardScaler PowerTransformer QuantileTransformer "
    "Binarizer KBinsDiscretizer OneHotEncoder OrdinalEncoder PolynomialFeatures SplineTransformer "
    "FunctionTransformer Normalizer KNNImputer MissingIndicator SimpleImputer VarianceThreshold "
    "PCA IncrementalPCA KernelPCA SparsePCA TruncatedSVD FactorAnalysis FastICA NMF "
    "GaussianRandomProjection SparseRandomProjection Nystroem RBFSampler "
    "CountVectorizer HashingVectorizer TfidfTransformer TfidfVectorizer LatentDirichletAllocation "
    "FeatureAgglomeration KMeans EllipticEnvelope IsolationForest LocalOutlierFactor OneClassSVM"
).split()


def steps_of(estimator: Any) -> list[Named]:
    """A pipeline's steps, or a lone estimator as the only step."""
    if isinstance(estimator, Pipeline):
        return list(estimator.steps)
    return [(type(estimator).__name__.lower(), estimator)]


def flatten(steps: Iterable[Named], prefix: str = "") -> list[Named]:
    """The steps that do something, with nested pipelines opened up."""
    flat: list[Named] = []
    for name, step in steps:
        if is_plain_pipeline(step):
            flat += flatten(step.steps, f"{prefix}{name}__")
        elif not is_skipped(step):
            flat.append((prefix + name, step))
    return flat


def are_named(steps: Any) -> bool:
    """Whether what a user gave as steps are pairs of a name and an object, as `flatten` needs."""
    if not isinstance(steps, list | tuple) or not all(isinstance(x, list | tuple) for x in steps):
        return False
    return all(len(x) == 2 and isinstance(x[0], str) and not isinstance(x[1], type) for x in steps)


def is_skipped(step: Any) -> bool:
    return step is None or (isinstance(step, str) and step == "passthrough")


def is_plain_pipeline(step: Any) -> bool:
    """A pipeline that only runs its steps: a subclass with its own fit might do anything."""
    return isinstance(step, Pipeline) and type(step).fit.__module__ in _PIPELINE_MODULES


def is_stock(step: Any, names: list[str]) -> bool:
    """Whether a step is of one of scikit-learn's own classes with these names, and no subclass."""
    return type(step).__module__.startswith("sklearn.") and type(step).__name__ in names


def nested(value: Any) -> Iterator[Any]:
    """Every estimator and splitter in `value`, through parameters, lists and grids."""
    if isinstance(value, list | tuple | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from nested(item)
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value
        for name, parameter in list(getattr(value, "__dict__", {}).items()):
            if not name.startswith("_") and not name.endswith("_"):
                yield from nested(parameter)


class Wrapper(Flag):
    """The kinds of estimator that hand their fit on to one other."""

    PIPELINE = auto()
    SEARCH = auto()
    #: TransformedTargetRegressor.
    TARGET = auto()
    RFE = auto()
    #: scikit-survival's wrappers, which only change ``score``.
    SCORER = auto()


#: These fit the estimator inside them to X and y as they are, and predict as it does.
_TRANSPARENT = Wrapper.SEARCH | Wrapper.SCORER


def is_search(estimator: Any) -> bool:
    """Whether this is a search over parameters, from scikit-learn or another library."""
    return isinstance(estimator, BaseSearchCV) or type(estimator).__name__.endswith("SearchCV")


def held_by(step: Any, kinds: Wrapper, fitted: bool = False) -> Any:
    """Return the estimator that a wrapper of these `kinds` holds. Anything else comes back itself.

    A pipeline holds its last step. With `fitted`, a wrapper holds the copy that it has fitted, if
    it has one; and a search holds only its winner.
    """
    if isinstance(step, Pipeline):
        steps = flatten(step.steps) if Wrapper.PIPELINE in kinds else []
        return steps[-1][1] if steps else step
    if isinstance(step, TransformedTargetRegressor) and Wrapper.TARGET in kinds:
        given = linear_model.LinearRegression() if step.regressor is None else step.regressor
        return getattr(step, "regressor_", given) if fitted else given
    is_scorer = type(step).__module__ == "sksurv.metrics"
    if (isinstance(step, feature_selection.RFE) and Wrapper.RFE in kinds) or (
        is_scorer and Wrapper.SCORER in kinds
    ):
        return getattr(step, "estimator_", step.estimator) if fitted else step.estimator
    if (fitted or is_search(step)) and Wrapper.SEARCH in kinds:
        return getattr(step, "best_estimator_" if fitted else "estimator", step)
    return step


def unwrap(step: Any, kinds: Wrapper) -> list[Any]:
    """List a step and what wrappers of these `kinds` hand its fit on to, down to the last.

    Where a wrapper holds a pipeline, that pipeline's last step comes next.
    """
    if (inner := held_by(step, kinds)) is step:
        return [step]
    return [step, *unwrap(held_by(inner, Wrapper.PIPELINE), kinds)]


def last_step(estimator: Any) -> Any:
    """Return the estimator that makes the predictions, inside any pipelines and searches."""
    return unwrap(estimator, Wrapper.PIPELINE | Wrapper.SEARCH)[-1]


def winner_of(estimator: Any) -> Any:
    """Return a fitted search's best estimator, or else the estimator itself."""
    return held_by(estimator, Wrapper.SEARCH, fitted=True)


def wrappers_and_model(step: Any) -> list[Any]:
    """List the wrappers in a last step that change y or the columns, and then its model."""
    *wrappers, model = unwrap(step, ~Wrapper.PIPELINE)
    return [x for x in wrappers if held_by(x, _TRANSPARENT) is x] + [model]


def fitted_steps(estimator: Any) -> list[Named]:
    """Return the flat steps, with a search replaced by its winner, and a scorer by its model."""
    steps: list[Named] = []
    for name, step in flatten(steps_of(estimator)):
        inner = held_by(step, _TRANSPARENT, fitted=True)
        steps += [(name, step)] if inner is step else fitted_steps(inner)
    return steps


class Searched:
    """Stands for a step that a search inside the pipeline chose by y."""

    def fit(self, X: Any, y: Any = None) -> NoReturn:
        raise ValueError("Only the search knows this step.")

    transform = fit


def opened(steps: list[Named]) -> list[Named]:
    """Return flat steps, with those inside a last search or wrapper of y in its place.

    In a search that is not fitted, each step that it varies before the last is `Searched`.
    """
    if not steps:
        return steps
    name, last = steps[-1]
    if (held := held_by(last, _TRANSPARENT | Wrapper.TARGET, fitted=True)) is not last:
        inner = steps_of(held)
    elif (held := held_by(last, Wrapper.SEARCH)) is not last:
        varied = {key.partition("__")[0] for key in varied_parameters(last)}
        *earlier, final = steps_of(held)
        inner = [(k, Searched() if {k, "steps"} & varied else x) for k, x in earlier] + [final]
    else:
        return steps
    return steps[:-1] + opened(flatten(inner, f"{name}__"))


def grids_of(search: Any) -> list[dict[str, Any]]:
    """List a search's grids or distributions."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", {})
    return [grids] if isinstance(grids, dict) else list(grids)


def varied_parameters(search: Any) -> set[str]:
    return {key for grid in grids_of(search) for key in grid}


def enclosing_fits(estimator: Any) -> Iterator[Any]:
    """The other estimators whose fit is now running this one's, from the nearest outwards.

    A search leaves no mark on its winner, or on what that wraps, which would then be tested as if
    it had been the only candidate. The call stack is the one place that knows.
    """
    for frame, _ in walk_stack(sys._getframe(1)):
        if frame.f_code.co_name in ("fit", "fit_transform", "fit_predict"):
            caller = frame.f_locals.get("self")
            if caller is not None and caller is not estimator:
                yield caller


def enclosing_search(estimator: Any) -> str | None:
    """The name of the search that is now fitting `estimator`, if there is one."""
    return next((type(x).__name__ for x in enclosing_fits(estimator) if is_search(x)), None)


class Part(NamedTuple):
    """One branch of a container: its flat steps, and the columns that it is given."""

    name: str
    steps: list[Named]
    chosen: Any
    positions: Array

    def input_of(self, design: Design) -> Design:
        """Return these columns in the form that the branch expects, such as one Series."""

        def table() -> Any:
            whole = tables.bare(design.table)
            whole = whole if hasattr(whole, "shape") or self.chosen is None else np.asarray(whole)
            return whole if self.chosen is None else safe_indexing(whole, self.chosen, axis=1)

        holdout = design.holdout and self.input_of(design.holdout)
        return Design(table, design.rows, design.columns.take(self.positions), holdout)


def given_parts(step: ColumnTransformer) -> dict[str, Any]:
    """Return a ColumnTransformer's unfitted branches by name, and last its remainder."""
    return {name: part for name, part, _ in step.transformers} | {"remainder": step.remainder}


def parts_of(container: Any, table: Any, name: str = "") -> list[Part]:
    """List the branches that get any of a table's columns. Their steps' names start with `name`."""
    if isinstance(container, FeatureUnion):
        every = np.arange(tables.n_columns(table))
        listed = [(key, part, None, every) for key, part in container.transformer_list]
    else:
        picker, given = container, {}
        if not hasattr(container, "transformers_"):
            given = given_parts(container)
            dropping = [(key, "drop", chosen) for key, _, chosen in container.transformers]
            picker = ColumnTransformer(dropping).fit(table)
        listed = [
            (key, given.get(key, part), chosen, picked_positions(picker, chosen))
            for key, part, chosen in picker.transformers_
        ]
    return [
        Part(key, flatten([(key, part)], f"{name}__"), chosen, positions)
        for key, part, chosen, positions in listed
        if len(positions) and not (isinstance(part, str) and part == "drop")
    ]


class Role(Enum):
    """What a step does to the rows or columns while a pipeline is fitted."""

    REMOVER = "remover"
    IMPUTER = "imputer"
    RANDOMIZER = "randomizer"
    SELECTOR = "selector"
    CLUSTERER = "clusterer"
    TRANSFORMER = "transformer"
    PREDICTOR = "predictor"


#: These act while fitting, and let new data through.
FIT_TIME = (Role.REMOVER, Role.IMPUTER, Role.RANDOMIZER)


def roles_of(steps: list[Named]) -> list[Role]:
    """The role of each flat step.

    An estimator that can cluster does so when only removers follow it. Anywhere else it is a
    transformer, as in a stock pipeline.
    """
    roles: list[Role] = []
    for _, step in reversed(steps):
        if getattr(step, "fills_responses", False):
            role = Role.IMPUTER
        elif adds_noise(step):
            role = Role.RANDOMIZER
        elif hasattr(step, "get_support") and not hasattr(step, "fit_resample"):
            role = Role.SELECTOR
        elif acts_on_rows(step):
            role = Role.REMOVER
        elif not roles and estimator_type(step) in _PREDICTORS:
            role = Role.PREDICTOR
        elif _can_cluster(step) and all(later is Role.REMOVER for later in roles):
            role = Role.CLUSTERER
        elif not roles and not hasattr(step, "transform"):
            role = Role.PREDICTOR
        else:
            role = Role.TRANSFORMER
        roles.append(role)
    return roles[::-1]


def regresses(steps: list[Named]) -> bool:
    """Whether y is the random part of a test of these flat steps, and not X."""
    if Role.CLUSTERER in roles_of(steps):
        return False
    return any(requires_y(step) or estimator_type(step) in _PREDICTORS for _, step in steps)


def transforming(steps: list[Named]) -> list[Named]:
    """Return those of some flat steps that make or keep columns, also inside the last."""
    steps, roles = opened(steps), (Role.SELECTOR, Role.TRANSFORMER)
    return [named for named, role in zip(steps, roles_of(steps)) if role in roles]


def randomizer_position(steps: list[Named]) -> int | None:
    found = [position for position, (_, step) in enumerate(steps) if adds_noise(step)]
    if len(found) > 1:
        raise CannotTestError("A pipeline takes one Randomizer. Raise its holdout for more noise.")
    return found[0] if found else None


def adds_noise(step: Any) -> bool:
    return bool(getattr(step, "adds_noise", False))


def acts_on_rows(step: Any) -> bool:
    """Whether the step drops, imputes or noises rows, which a stock pipeline cannot follow."""
    return hasattr(step, "fit_resample") or estimator_type(step) == "outlier_detector"


def _can_cluster(step: Any) -> bool:
    if isinstance(step := unwrap(step, _TRANSPARENT)[-1], cluster.FeatureAgglomeration):
        return False
    return hasattr(step, "fit_predict") or estimator_type(step) == "clusterer"


def estimator_type(step: Any) -> str | None:
    """Return a step's type, or None for a selector, even one such as RFE that can predict."""
    if predicts_survival(step):
        return "regressor"
    if is_pyod(step):
        return "outlier_detector"
    tags = None if hasattr(step, "get_support") else _tags(step)
    return tags.estimator_type if tags else None


def is_pyod(step: Any) -> bool:
    """pyod's detectors mark an outlier by 1 and give it a high score, unlike scikit-learn's."""
    return any(base.__module__ == "pyod.models.base" for base in type(step).__mro__)


def flagged_by(detector: Any, verdicts: Any) -> Array:
    """Return a mask of the outliers, from what a detector predicted."""
    outlier, inlier = (1, 0) if is_pyod(detector) else (-1, 1)
    if not np.isin(verdicts := np.ravel(verdicts), (outlier, inlier)).all():
        raise CannotTestError(
            f"{type(detector).__name__} marks rows by {np.unique(verdicts)[:5].tolist()}, so it is "
            "not known which are its outliers. Let it predict -1 for those, and 1 for the others."
        )
    return np.asarray(verdicts == outlier)


def predicts_survival(step: Any) -> bool:
    """scikit-survival's models have no tags that say so."""
    bases = type(unwrap(step, _TRANSPARENT)[-1]).__mro__
    return any(base.__name__ == "SurvivalAnalysisMixin" for base in bases)


def _tags(step: Any) -> Tags | None:
    try:
        return get_tags(step)
    except (AttributeError, TypeError):  # A pipeline also takes objects that merely look right.
        return None


def requires_y(step: Any) -> bool:
    tags = _tags(step)
    if tags and tags.target_tags.required:
        return True
    # These selectors leave it to what they wrap, and their tags do not say.
    wrapped = getattr(step, "estimator", None)
    return hasattr(step, "score_func") or (wrapped is not None and requires_y(wrapped))


def is_supervised_selector(step: Any) -> bool:
    """Tell whether a step says both that it reads y, and that it only keeps some columns."""
    return hasattr(step, "get_support") and requires_y(step)


def ignores_y(step: Any) -> bool:
    """Whether it is certain that fitting the step makes no use of y."""
    if type(step) is ColumnTransformer:
        return all(map(ignores_y, given_parts(step).values()))
    if type(step) is FeatureUnion:
        return all(ignores_y(part) for _, part in step.transformer_list)
    if is_plain_pipeline(step):
        return all(ignores_y(part) for _, part in step.steps)
    if step is None or isinstance(step, str):
        return True
    is_declared = vars(type(step)).get("_ignores_y", False)  # A subclass may fit otherwise.
    is_survival_encoder = type(step).__module__ == "sksurv.preprocessing"
    return is_stock(step, BLIND_STEPS) or is_declared or is_survival_encoder
