"""Which selective step stands for which estimator."""

import pickle
from collections.abc import Callable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

from sklearn import cluster, compose, feature_selection, impute, preprocessing
from sklearn.linear_model import ElasticNetCV, LassoCV

from ..cluster.agglomerative import SIAgglomerativeClustering
from ..cluster.dbscan import SIDBSCAN
from ..cluster.kmeans import SIKMeans
from ..compose import Combination
from ..data.design import Memo
from ..exceptions import NotExactError
from ..feature_selection.filters import SIVarianceThreshold
from ..feature_selection.linear import LinearModel
from ..fitting.declared import may_select
from ..fitting.roles import Named, Role, ignores_y, nested, roles_of
from ..numerics.jit import Array
from ..replay import Stage, follows_protocol
from .cross_validation import GroupedFolds, Weights
from .linear_models import NonZero, linear_model, require_declared
from .preprocessing import Blocks, BlockTransformer, HeldScaler, MeanImputer, Refitted
from .selectors import Elimination, FromModel, SelectingParts, Weighted, stock_selector

ByStep = Mapping[str, list[str]]
_SUBCLASSES = {
    cluster.AgglomerativeClustering: SIAgglomerativeClustering,
    cluster.DBSCAN: SIDBSCAN,
    cluster.KMeans: SIKMeans,
    feature_selection.VarianceThreshold: SIVarianceThreshold,
}


@dataclass(eq=False)
class Adapter:
    """Turns steps into stages, for a test in which y is random or else X is.

    Equal steps become one object, so that the candidates of a search share their work.
    """

    y_is_random: bool
    #: It replays the steps that read y, in a model that is not linear.
    linearized: Callable[[Any], Any] | None = None
    weights: Weights | None = None
    groups: Array | None = None
    _known: Memo = field(default_factory=lambda: Memo(1))

    def stages(
        self, steps: list[Named], last_selects: bool = True, arguments: ByStep | None = None
    ) -> list[Stage]:
        """Raises NotExactError, with its name, for a step that cannot be replayed.

        `arguments` names the fit arguments that each step got.
        """
        stages = []
        for (name, step), role in zip(steps, roles_of(steps)):
            if role is Role.PREDICTOR and not (last_selects and may_select(step)):
                continue
            given = (arguments or {}).get(name, ())
            if "groups" in given and self.groups is not None:
                for part in nested(step := deepcopy(step)):
                    if isinstance(part, LassoCV | ElasticNetCV):
                        part.cv = GroupedFolds(part.cv, self.groups)
            build = self._adapt_weighted if "sample_weight" in given else self._adapt
            stages.append(Stage(name, role, self._shared(name, step, role, build)))
        return stages

    def predictor(self, name: str, step: Any) -> LinearModel:
        """The last step of a regression, for a search that needs its predictions."""
        return self._shared(name, step, None, lambda step, _: linear_model(step))

    def _shared(self, name: str, step: Any, role: Role | None, build: Callable[..., Any]) -> Any:
        """What `build` makes of the step. The reason why it cannot be replayed gets its name."""
        try:
            key: Any = (role, build.__name__, pickle.dumps(step))
        except (pickle.PicklingError, AttributeError, TypeError):  # It holds a lambda.
            key = object()
        try:
            return self._known.memo(key, lambda: build(step, role))
        except NotExactError as error:
            kind = compose.ColumnTransformer if type(step) is BlockTransformer else type(step)
            raise NotExactError(f"step {name!r} ({kind.__name__}): {error}") from error

    def _adapt_weighted(self, step: Any, role: Role) -> Any:
        assert self.weights is not None
        if ignores_y(step):
            return Refitted(step, role, self.weights.values)
        if not isinstance(adapted := self._adapt(step, role), NonZero | FromModel | Elimination):
            raise NotExactError("it has no exact test with sample weights")
        return Weighted(adapted, self.weights)

    def _adapt(self, step: Any, role: Role) -> Any:
        if self.y_is_random and ignores_y(step):
            return Refitted(step, role)
        require_declared(step)
        if isinstance(step, Combination) and follows_protocol(step):
            return step.staged(self.stages)
        if self.y_is_random and type(step) is compose.ColumnTransformer:
            return SelectingParts(step, self.stages)
        if self.linearized:
            return self.linearized(step)
        if role is Role.TRANSFORMER and hasattr(step, "fit_predict"):
            raise NotExactError("a clusterer's distances are not linear in z")
        if follows_protocol(step):
            return step
        if self.y_is_random:
            return NonZero(linear_model(step)) if role is Role.PREDICTOR else stock_selector(step)
        if type(step) in _SUBCLASSES:
            return _SUBCLASSES[type(step)](**step.get_params(deep=False))
        if type(step) is preprocessing.StandardScaler:
            return HeldScaler(step)
        if type(step) is impute.SimpleImputer:
            return MeanImputer(step)
        if type(step) is BlockTransformer:
            return Blocks(step, self.stages)
        raise NotExactError("it has no exact truncation region")
