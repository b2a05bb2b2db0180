"""Valid p-values for what a scikit-learn pipeline found."""

from ._pickles import register_moved_paths
from ._version import __version__ as __version__
from .base import BaseRemover, BaseSelector
from .calibration import CalibrationResult, check_calibration
from .cluster.agglomerative import SIAgglomerativeClustering
from .cluster.dbscan import SIDBSCAN
from .cluster.kmeans import SIKMeans
from .cluster.scoring import FullData, calinski_harabasz_scorer, silhouette_scorer
from .clusters import compare_clusters
from .compose import SelectionIntersection, SelectionUnion
from .estimator_checks import check_selection_interval
from .exceptions import CannotTestError, NotExactError, SelectiveInferenceWarning
from .feature_selection.filters import (
    CorrelationThreshold,
    MarginalScreening,
    SIVarianceThreshold,
    TopVarianceSelector,
)
from .feature_selection.forward import ForwardSelector
from .feature_selection.lars import LarsSelector
from .feature_selection.lasso import LassoSelector
from .impute import TargetImputer
from .inference.polyhedral import polyhedral_test
from .inference.selective_test import SelectiveTest
from .model_selection import SIGridSearchCV, SIRandomizedSearchCV
from .novelty import novelty_test
from .numerics.bracket import Bracket
from .outliers.influence import CookDistanceRemover, DFFITSRemover
from .outliers.knn import KNNRemover
from .outliers.mean_shift import MeanShiftRemover
from .pipeline import SIPipeline, make_pipeline
from .protocol import Line, Selection
from .randomizer import Randomizer
from .refitting.comparison import compare_models
from .refitting.importance import feature_importance
from .refitting.score import score_interval
from .reports import report
from .results.effect_plots import EffectsDisplay, ForestDisplay, VolcanoDisplay
from .results.report import Report
from .results.selection_plots import (
    FeatureDisplay,
    MarkerDisplay,
    QQDisplay,
    RegionDisplay,
    SeparationDisplay,
)
from .results.summary import SelectiveTestResult, Summary

register_moved_paths()


__all__ = [
    "SIDBSCAN",
    "BaseRemover",
    "BaseSelector",
    "Bracket",
    "CalibrationResult",
    "CannotTestError",
    "CookDistanceRemover",
    "CorrelationThreshold",
    "DFFITSRemover",
    "EffectsDisplay",
    "FeatureDisplay",
    "ForestDisplay",
    "ForwardSelector",
    "FullData",
    "KNNRemover",
    "LarsSelector",
    "LassoSelector",
    "Line",
    "MarginalScreening",
    "MarkerDisplay",
    "MeanShiftRemover",
    "NotExactError",
    "QQDisplay",
    "Randomizer",
    "RegionDisplay",
    "Report",
    "SIAgglomerativeClustering",
    "SIGridSearchCV",
    "SIKMeans",
    "SIPipeline",
    "SIRandomizedSearchCV",
    "SIVarianceThreshold",
    "Selection",
    "SelectionIntersection",
    "SelectionUnion",
    "SelectiveInferenceWarning",
    "SelectiveTest",
    "SelectiveTestResult",
    "SeparationDisplay",
    "Summary",
    "TargetImputer",
    "TopVarianceSelector",
    "VolcanoDisplay",
    "calinski_harabasz_scorer",
    "check_calibration",
    "check_selection_interval",
    "compare_clusters",
    "compare_models",
    "feature_importance",
    "make_pipeline",
    "novelty_test",
    "polyhedral_test",
    "report",
    "score_interval",
    "silhouette_scorer",
]
