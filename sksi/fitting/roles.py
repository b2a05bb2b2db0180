"""What a step does in a pipeline, and which steps are inside it."""

from collections.abc import Iterable, Iterator
from enum import Enum
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np
from sklearn import (
    cluster,
    covariance,
    decomposition,
    ensemble,
    feature_selection,
    impute,
    kernel_approximation,
    neighbors,
    preprocessing,
    random_projection,
    svm,
)
from sklearn.cluster import FeatureAgglomeration
from sklearn.compose import ColumnTransformer, TransformedTargetRegressor
from sklearn.feature_extraction import text
from sklearn.pipeline import FeatureUnion, Pipeline
from sklearn.utils import Tags, get_tags

from .._compat import is_search, safe_indexing
from ..data import tables
from ..data.columns import picked_positions
from ..data.design import Design
from ..exceptions import CannotTestError
from ..numerics.jit import Array

# What a step does in a pipeline.

Named = tuple[str, Any]
_PIPELINE_MODULES = ("sklearn.pipeline", "sksi.pipeline")
_PREDICTORS = ("regressor", "classifier")


class Role(Enum):
    REMOVER = "remover"
    IMPUTER = "imputer"
    RANDOMIZER = "randomizer"
    SELECTOR = "selector"
    CLUSTERER = "clusterer"
    TRANSFORMER = "transformer"
    PREDICTOR = "predictor"


#: These act while fitting, and let new data through.
FIT_TIME = (Role.REMOVER, Role.IMPUTER, Role.RANDOMIZER)


def is_skipped(step: Any) -> bool:
    return step is None or (isinstance(step, str) and step == "passthrough")


def is_plain_pipeline(step: Any) -> bool:
    """A pipeline that only runs its steps: a subclass with its own fit might do anything."""
    return isinstance(step, Pipeline) and type(step).fit.__module__ in _PIPELINE_MODULES


def flatten(steps: Iterable[Named], prefix: str = "") -> list[Named]:
    """The steps that do something, with nested pipelines opened up."""
    flat: list[Named] = []
    for name, step in steps:
        if is_plain_pipeline(step):
            flat += flatten(step.steps, f"{prefix}{name}__")
        elif not is_skipped(step):
            flat.append((prefix + name, step))
    return flat


def steps_of(estimator: Any) -> list[Named]:
    """A pipeline's steps, or a lone estimator as the only step."""
    if isinstance(estimator, Pipeline):
        return list(estimator.steps)
    return [(type(estimator).__name__.lower(), estimator)]


def is_from_sksurv(step: Any, module: str) -> bool:
    """Tell by its module's name whether a step is scikit-survival's, which is never imported."""
    return type(step).__module__ == f"sksurv.{module}"


def unwrapped_model(step: Any) -> Any:
    """The model inside a scikit-survival wrapper that only changes its score; or the step."""
    return getattr(step, "estimator_", step.estimator) if is_from_sksurv(step, "metrics") else step


def final_estimator(step: Any) -> Any:
    """The step itself; or for a search or a wrapper, the last step of what is inside."""
    searches = type(step).__name__.endswith("SearchCV") or is_search(step)
    if is_from_sksurv(step, "metrics") or (searches and hasattr(step, "estimator")):
        return next(
            (final_estimator(last) for _, last in flatten(steps_of(step.estimator))[-1:]), step
        )
    return step


def varied_parameters(search: Any) -> set[str]:
    """Return the keys of a search's grids or distributions."""
    grids = getattr(search, "param_grid", None) or getattr(search, "param_distributions", {})
    return {key for grid in ([grids] if isinstance(grids, dict) else grids) for key in grid}


def _tags(step: Any) -> Tags | None:
    try:
        return get_tags(step)
    except (AttributeError, TypeError):  # A pipeline also takes objects that merely look right.
        return None


def predicts_survival(step: Any) -> bool:
    """scikit-survival's models have no tags that say so."""
    cls: type = type(final_estimator(step))
    return _is_survival_class(cls)


@cache
def _is_survival_class(cls: type) -> bool:
    return any(base.__name__ == "SurvivalAnalysisMixin" for base in cls.__mro__)


def estimator_type(step: Any) -> str | None:
    """Return a step's type, or None for a selector, even one such as RFE that can predict."""
    if predicts_survival(step):
        return "regressor"
    tags = None if hasattr(step, "get_support") else _tags(step)
    return tags.estimator_type if tags else None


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


def acts_on_rows(step: Any) -> bool:
    """Whether the step drops, fills or noises rows, which a stock pipeline cannot follow."""
    return hasattr(step, "fit_resample") or estimator_type(step) == "outlier_detector"


def adds_noise(step: Any) -> bool:
    return bool(getattr(step, "adds_noise", False))


def _can_cluster(step: Any) -> bool:
    if isinstance(step := final_estimator(step), FeatureAgglomeration):
        return False
    return hasattr(step, "fit_predict") or estimator_type(step) == "clusterer"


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


def nested(value: Any) -> Iterator[Any]:
    """Every estimator and splitter in `value`, through parameters, lists and grids."""
    if isinstance(value, list | tuple):
        for item in value:
            yield from nested(item)
    elif isinstance(value, dict):
        yield from nested(list(value.values()))
    elif not isinstance(value, type) and (hasattr(value, "fit") or hasattr(value, "get_n_splits")):
        yield value
        for name, parameter in list(getattr(value, "__dict__", {}).items()):
            if not name.startswith("_") and not name.endswith("_"):
                yield from nested(parameter)


#: A list, and not a rule, because tags do not say: TargetEncoder lives beside OneHotEncoder.
_BLIND = frozenset(
    {
        cluster.FeatureAgglomeration,
        cluster.KMeans,
        covariance.EllipticEnvelope,
        decomposition.FactorAnalysis,
        decomposition.FastICA,
        decomposition.IncrementalPCA,
        decomposition.KernelPCA,
        decomposition.LatentDirichletAllocation,
        decomposition.NMF,
        decomposition.PCA,
        decomposition.SparsePCA,
        decomposition.TruncatedSVD,
        ensemble.IsolationForest,
        feature_selection.VarianceThreshold,
        impute.KNNImputer,
        impute.MissingIndicator,
        impute.SimpleImputer,
        kernel_approximation.Nystroem,
        kernel_approximation.RBFSampler,
        neighbors.LocalOutlierFactor,
        preprocessing.Binarizer,
        preprocessing.FunctionTransformer,
        preprocessing.KBinsDiscretizer,
        preprocessing.MaxAbsScaler,
        preprocessing.MinMaxScaler,
        preprocessing.Normalizer,
        preprocessing.OneHotEncoder,
        preprocessing.OrdinalEncoder,
        preprocessing.PolynomialFeatures,
        preprocessing.PowerTransformer,
        preprocessing.QuantileTransformer,
        preprocessing.RobustScaler,
        preprocessing.SplineTransformer,
        preprocessing.StandardScaler,
        random_projection.GaussianRandomProjection,
        random_projection.SparseRandomProjection,
        svm.OneClassSVM,
        text.CountVectorizer,
        text.HashingVectorizer,
        text.TfidfTransformer,
        text.TfidfVectorizer,
    }
)


def ignores_y(step: Any) -> bool:
    """Whether it is certain that fitting the step makes no use of y."""
    if type(step) is ColumnTransformer:
        return all(ignores_y(part[1]) for part in step.transformers) and ignores_y(step.remainder)
    if type(step) is FeatureUnion:
        return all(ignores_y(part) for _, part in step.transformer_list)
    if is_plain_pipeline(step):
        return all(ignores_y(part) for _, part in step.steps)
    if step is None or isinstance(step, str):
        return True
    is_declared = vars(type(step)).get("_ignores_y", False)  # A subclass may fit otherwise.
    return type(step) in _BLIND or is_declared or is_from_sksurv(step, "preprocessing")


def randomizer_position(steps: list[Named]) -> int | None:
    found = [position for position, (_, step) in enumerate(steps) if adds_noise(step)]
    if len(found) > 1:
        raise CannotTestError("A pipeline takes one Randomizer. Raise its holdout for more noise.")
    return found[0] if found else None


# Look inside the steps that hold other steps: containers, searches and wrappers of y.

CONTAINERS = (ColumnTransformer, FeatureUnion)


class Searched:
    """Stands for a step that a search inside the pipeline chose by y."""

    def fit(self, X: Any, y: Any = None) -> NoReturn:
        raise ValueError("Only the search knows this step.")

    transform = fit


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


def parts_of(container: Any, table: Any, name: str = "") -> list[Part]:
    """List the branches that get any of a table's columns. Their steps' names start with `name`."""
    if isinstance(container, FeatureUnion):
        every = np.arange(tables.n_columns(table))
        listed = [(key, part, None, every) for key, part in container.transformer_list]
    else:
        picker, given = container, {}
        if not hasattr(container, "transformers_"):
            given = {key: part for key, part, _ in container.transformers}
            given["remainder"] = container.remainder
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


def opened(steps: list[Named]) -> list[Named]:
    """Return flat steps, with those inside a last search or wrapper of y in its place.

    In a search that is not fitted, each step that it varies before the last is `Searched`.
    """
    if not steps:
        return steps
    name, last = steps[-1]
    is_of_y = isinstance(last, TransformedTargetRegressor)
    if hasattr(last, "regressor_" if is_of_y else "best_estimator_"):
        inner = steps_of(last.regressor_ if is_of_y else last.best_estimator_)
    elif is_search(last) or type(last).__name__.endswith("SearchCV"):
        varied = {key.partition("__")[0] for key in varied_parameters(last)}
        *earlier, final = steps_of(last.estimator)
        inner = [(k, Searched() if {k, "steps"} & varied else x) for k, x in earlier] + [final]
    elif is_of_y and last.regressor is not None:
        inner = steps_of(last.regressor)
    elif is_from_sksurv(last, "metrics"):
        inner = steps_of(unwrapped_model(last))
    else:
        return steps
    return steps[:-1] + opened(flatten(inner, f"{name}__"))


def transforming(steps: list[Named]) -> list[Named]:
    """Return those of some flat steps that make or keep columns, also inside the last."""
    steps, roles = opened(steps), (Role.SELECTOR, Role.TRANSFORMER)
    return [named for named, role in zip(steps, roles_of(steps)) if role in roles]
