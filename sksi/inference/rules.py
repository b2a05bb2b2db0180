"""What a test asks, by which routes, and with which model of the noise.

Each is a list of rules, of which the first that applies is taken. The manual's page of what is
supported is generated from these lists.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, cast

from ..exceptions import ADD_RANDOMIZER, CannotTestError
from ..results.result import Note, Severity
from .clustering import noise, outliers
from .clustering.data import ClusteringData
from .clustering.differences import ClusterDifference, FeatureDifference, Shares
from .clustering.markers import far_valley_test, second_valley_test, valley_test
from .clustering.modality import ClusterSeparation, Multimodality, dip_test, separation_test
from .clustering.thinning import ClusterThinningRoute, mixes_rows
from .data import FittedData
from .hypothesis import Answered, Kind, Request
from .noise import NoiseEstimator, Subject, distribution_free
from .regions.exact import ExactRoute
from .regions.monte_carlo import MonteCarloRoute
from .regions.thinning import ThinningRoute
from .regression.data import SubmodelData
from .regression.held_out import fission_test, splitting_test
from .regression.hypotheses import Coefficient, Effect, Pairwise, ResponseOutlier, Term
from .regression.linearized import LinearizedRoute
from .regression.series import SeriesVariance
from .regression.simultaneous import simultaneous_test, submodel_test
from .regression.subgroups import Subgroup
from .regression.variances import family_variance, known_variance, response_variance
from .settings import Settings

_OF_MODELS = (Coefficient, Term, Effect, Subgroup)
_OF_CLUSTERS = (FeatureDifference, Shares, ClusterDifference, ClusterSeparation, Multimodality)
_OF_READINGS = (outliers.WorstCell, outliers.EveryCell)
_OF_ROWS = (ResponseOutlier, *_OF_READINGS, outliers.Outlier, outliers.OutlierFeature)
#: ``hypothesis="auto"`` is the first of these that is the default for the fit, or else "outlier".
KINDS: tuple[type[Kind], ...] = (*_OF_MODELS, *_OF_CLUSTERS, *_OF_ROWS)
HYPOTHESES = ("auto", *dict.fromkeys(kind.name for kind in KINDS))


def choose_kind(data: FittedData, settings: Settings) -> type[Kind]:
    """Return the kind that the settings name, or else the fit's default; or refuse."""
    name = settings.hypothesis
    kinds = [kind for kind in KINDS if kind.y_is_random == data.y_is_random]
    kinds = [kind for kind in kinds if kind.only_method in (None, settings.method)]
    if name == "auto":
        name = next((kind.name for kind in kinds if kind.is_default(data)), outliers.Outlier.name)
    kind = next((kind for kind in kinds if kind.name == name and kind.applies(data)), None)
    if kind is None:
        needs = [kind.needs for kind in KINDS if kind.name == name][-1]
        raise CannotTestError(f"There is nothing to test: hypothesis={name!r} needs {needs}.")
    if settings.contrasts == "pairwise" and issubclass(kind, Coefficient):
        kind = Pairwise
    if settings.conditioning == "hybrid" and kind.subject is not Subject.COEFFICIENTS:
        raise CannotTestError(
            f'conditioning="hybrid" is for coefficients, and not hypothesis={name!r}.'
        )
    of_some = {*Pairwise.settings, *(name for other in KINDS for name in other.settings)}
    for setting in sorted(of_some - set(kind.settings)):
        if settings.is_set(setting):
            raise CannotTestError(f"The setting {setting} does not apply to hypothesis={name!r}.")
    return kind


METHODS = ("auto", "exact", "monte-carlo", "valley", "thinning", "linearized", "simultaneous")


class Route(NamedTuple):
    """A way of testing, with its value of the setting ``method``.

    `uses` has those of the settings that tune a route which have an effect on this one.
    """

    method: str
    run: Callable[[Request], Answered]
    uses: tuple[str, ...] = ()
    needs_noise_model: bool = True


_OF_REGIONS = ("conditioning", "hybrid", "tol")
EXACT = Route("exact", ExactRoute.run, (*_OF_REGIONS, "alpha", "max_pieces"))
LINEARIZED = Route("linearized", LinearizedRoute.run, EXACT.uses)
MONTE_CARLO = Route("monte-carlo", MonteCarloRoute.run, (*_OF_REGIONS, "n_draws"))
SIMULTANEOUS = Route("simultaneous", simultaneous_test)
SUBMODELS = Route("simultaneous", submodel_test)
READINGS = Route("simultaneous", outliers.cellwise_test)
THINNING = Route("thinning", ThinningRoute.run, ("hybrid",))
CLUSTER_THINNING = Route("thinning", ClusterThinningRoute.run, THINNING.uses)
FISSION = Route("thinning", fission_test)
SPLITTING = Route("thinning", splitting_test)
VALLEY = Route("valley", valley_test, needs_noise_model=False)
FAR_VALLEY = Route("valley", far_valley_test, needs_noise_model=False)
SECOND_VALLEY = Route("valley", second_valley_test, needs_noise_model=False)
SEPARATION = Route("valley", separation_test, needs_noise_model=False)
DIP = Route("dip", dip_test, needs_noise_model=False)


class MethodRule(NamedTuple):
    """The routes that suit a request, or the refusal that it gets.

    ``method="auto"`` tries the `routes` in order. Those `by_name` serve only if they are asked for.
    """

    when: str
    applies: Callable[[Request], object]
    routes: tuple[Route, ...] = ()
    by_name: tuple[Route, ...] = ()
    refusal: str | None = None


METHODS_FOR_Y = (
    MethodRule(
        '`method="simultaneous"`, for outliers, subgroups or `target="selected"`',
        lambda r: (
            r.is_simultaneous
            and (not issubclass(r.kind, (Coefficient, Term)) or r.settings.target == "selected")
        ),
        refusal='method="simultaneous" tests the coefficients or terms of the full model. Leave '
        "hypothesis and target alone, or method.",
    ),
    MethodRule(
        '`contrasts="pairwise"`, with any other method',
        lambda r: r.settings.contrasts == "pairwise" and not r.is_simultaneous,
        refusal='contrasts="pairwise" is tested in the full model. Leave method alone.',
    ),
    MethodRule(
        "The default's second test, of the selected model",
        lambda r: isinstance(r.data, SubmodelData),
        (SUBMODELS,),
    ),
    MethodRule('`method="simultaneous"`', lambda r: r.is_simultaneous, (SIMULTANEOUS,)),
    MethodRule(
        "Outliers, after rows were held back",
        lambda r: r.data.holds_rows and r.kind.subject is Subject.ROWS,
        refusal="Rows that the steps saw without noise cannot be tested as outliers. Use "
        'Randomizer(family="gaussian"), or no Randomizer.',
    ),
    MethodRule("Rows were held back", lambda r: r.data.holds_rows, (SPLITTING,)),
    MethodRule(
        "Labels were flipped, or counts thinned",
        lambda r: r.data.draw and r.data.draw.is_discrete,
        (FISSION,),
    ),
    MethodRule("A model other than least squares", lambda r: not r.data.is_linear, (LINEARIZED,)),
    MethodRule(
        "Noised y, and subgroups, folds that read y, or a selection by hand",
        lambda r: not r.data.can_be_refitted,
        (THINNING,),
    ),
    MethodRule(
        "Noised y, cross-validation, and more features than rows",
        lambda r: r.data.draw and r.is_slow_to_replay,
        (THINNING,),
        by_name=(EXACT, MONTE_CARLO),
    ),
    MethodRule("Noised y", lambda r: r.data.draw, (EXACT, THINNING), by_name=(MONTE_CARLO,)),
    MethodRule("Least squares", lambda r: True, (EXACT, MONTE_CARLO)),
)

METHODS_FOR_X = (
    MethodRule(
        "A fit with sample_weight",
        lambda r: r.data.record.arguments.has("sample_weight"),
        refusal="A test of clusters or outliers cannot account for sample_weight. Fit without it.",
    ),
    MethodRule(
        '`method="simultaneous"`, for clusters',
        lambda r: r.is_simultaneous and r.kind.subject is not Subject.ROWS,
        refusal='method="simultaneous" tests coefficients and flagged rows. For clusters, use '
        'method="valley", or summary().',
    ),
    MethodRule(
        '`method="simultaneous"`, for flagged rows', lambda r: r.is_simultaneous, (READINGS,)
    ),
    MethodRule(
        "Multimodality or separation, with an interval, one tail or a known covariance",
        lambda r: (
            r.kind.subject in (Subject.SHAPES, Subject.VALLEYS)
            and (
                r.settings.confidence_level
                or r.settings.alternative != "two-sided"
                or (r.settings.gives_noise and r.kind.subject is Subject.VALLEYS)
            )
        ),
        refusal="A test of a dip or a valley takes no interval, alternative, sigma or covariance.",
    ),
    MethodRule("Multimodality", lambda r: r.kind.subject is Subject.SHAPES, (DIP,)),
    MethodRule("Separation", lambda r: r.kind.subject is Subject.VALLEYS, (SEPARATION,)),
    MethodRule(
        '`method="valley"` or `compare_clusters`, with sigma, covariance or merge_adjacent',
        lambda r: r.kind.has_differences and r.asks_for_valleys and not r.settings.is_model_free,
        refusal='method="valley" takes no sigma, covariance or merge_adjacent.',
    ),
    MethodRule(
        'Differences in features, by `method="valley"` or `compare_clusters`',
        lambda r: r.kind.has_differences and r.asks_for_valleys,
        (VALLEY,),
    ),
    MethodRule(
        "Any other hypothesis or method in `compare_clusters`",
        lambda r: r.has_clean_labels,
        refusal='Clusters of the clean data have no test of this. Ask for hypothesis="separation" '
        'or "feature-difference", with the default method; or cluster the data from a '
        "Randomizer, and call its test(labels=...).",
    ),
    MethodRule(
        "Noised X, and differences in features with the default covariance",
        lambda r: r.data.draw and r.may_use_valleys,
        (FAR_VALLEY, CLUSTER_THINNING),
        by_name=(EXACT, MONTE_CARLO),
    ),
    MethodRule(  # The regions of clusters are narrow, and so gain little over thinning.
        "Noised X, and clusters; or outliers that are slow or impossible to replay",
        lambda r: (
            r.data.draw
            and (
                r.kind.subject is Subject.CLUSTERS
                or r.is_slow_to_replay
                or not r.data.can_be_refitted
            )
        ),
        (CLUSTER_THINNING,),
        by_name=(EXACT, MONTE_CARLO),
    ),
    MethodRule(
        "Noised X, and outliers",
        lambda r: r.data.draw,
        (EXACT, CLUSTER_THINNING),
        by_name=(MONTE_CARLO,),
    ),
    MethodRule(
        "Differences in features, with the default covariance",
        lambda r: r.may_use_valleys,
        (EXACT, FAR_VALLEY, MONTE_CARLO),
    ),
    MethodRule("Anything else", lambda r: True, (EXACT, MONTE_CARLO)),
)


def choose_routes(request: Request) -> tuple[Route, ...]:
    """Return the routes of the first rule that applies, or refuse as that rule says."""
    data, method = request.data, request.settings.method
    rules = METHODS_FOR_Y if data.y_is_random else METHODS_FOR_X
    rule = next(rule for rule in rules if rule.applies(request))
    if rule.refusal:
        raise CannotTestError(rule.refusal)
    offered = [*rule.routes, *(rule.by_name if data.can_be_refitted else ())]
    if named := tuple(route for route in offered if route.method == method):
        return named
    # The test of least squares on held-back rows is as exact as any, and the dip has no other.
    is_as_good = data.holds_rows and data.is_linear and method in ("exact", "monte-carlo")
    if method == "auto" or is_as_good or offered == [DIP]:
        return rule.routes
    methods = ["auto", *dict.fromkeys(route.method for route in offered)]
    advice = f" For thinning: {ADD_RANDOMIZER}" if method == "thinning" else ""
    raise CannotTestError(f"method={method!r} does not apply here. Use one of {methods}.{advice}")


def idle_setting_notes(
    settings: Settings, routes: tuple[Route, ...], kind: type[Kind]
) -> list[Note]:
    """Warn of the settings that none of the routes can use."""
    used = {name for route in routes for name in route.uses}
    if settings.conditioning == "hybrid" and "hybrid" in used:
        used.add("conditioning")
    if settings.method in (route.method for route in routes):
        used.add("method")
    if kind.subject in (Subject.CLUSTERS, Subject.SHAPES, Subject.VALLEYS):
        used.add("alpha")  # It is also the level of the valleys.
    tuning = ("method", "conditioning", "n_draws", "tol", "alpha", "max_pieces")
    idle = [name for name in tuning if settings.is_set(name) and name not in used]
    methods = " or ".join(dict.fromkeys(repr(route.method) for route in routes))
    names = ", ".join(idle)
    text, advice = "Some settings had no effect.", f"The method is {methods}: leave out {names}."
    note = Note(
        "idle-settings", text, Severity.WARNING, names=names, methods=methods, advice=advice
    )
    return [note] if idle else []


_ESTIMATES_OF_Y = ("auto", "constant", "robust")
_ESTIMATES_OF_X = ("auto", "gaussian", "sample", "diagonal", "pair")
COVARIANCES = tuple(dict.fromkeys([*_ESTIMATES_OF_X, *_ESTIMATES_OF_Y]))


class NoiseRule(NamedTuple):
    """A model of the noise, which `what` describes. With no `estimator`, `what` is a refusal."""

    when: str
    applies: Callable[[Request, Route], object]
    what: str
    estimator: NoiseEstimator | None = None


NOISE_OF_Y = (
    NoiseRule(
        "A known variance, in a model other than least squares",
        lambda r, route: r.settings.gives_noise and not r.data.is_linear,
        "The variance of this y follows from its mean. Leave sigma and covariance alone, or pass "
        'covariance="robust". For an exposure, fit the rates with it as sample_weight.',
    ),
    NoiseRule(
        "A covariance of X",
        lambda r, route: (
            r.settings.estimate not in (None, *_ESTIMATES_OF_Y)
            or hasattr(r.settings.covariance, "fit")
        ),
        "This covariance describes noise in X, but in a regression y is random. Pass "
        '"auto", "constant", "robust", sigma, or an n×n array.',
    ),
    NoiseRule(
        "sigma, or a matrix", lambda r, route: r.settings.gives_noise, "As given", known_variance
    ),
    NoiseRule(
        "A model other than least squares, or rows held back",
        lambda r, route: r.data.holds_rows or not r.data.is_linear,
        "The family's own variance, if it has one; robust with groups, weights or overdispersion",
        family_variance,
    ),
    NoiseRule(
        "Least squares",
        lambda r, route: True,
        "Constant; HC3 with weights or heteroskedasticity; CR3 with groups",
        response_variance,
    ),
)

NOISE_OF_X = (
    NoiseRule(
        "Flagged rows by the simultaneous test, with sigma or covariance",
        lambda r, route: (
            r.is_simultaneous and (r.settings.is_set("covariance") or r.settings.gives_noise)
        ),
        "The simultaneous test of flagged rows makes its own robust estimate of the covariance. "
        "Leave sigma and covariance alone.",
    ),
    NoiseRule(
        "Flagged rows by the simultaneous test",
        lambda r, route: r.is_simultaneous,
        "A robust fit to the inliers, with skewed columns power-transformed",
        outliers.InlierModels,
    ),
    NoiseRule(
        "A dip or a valley",
        lambda r, route: not route.needs_noise_model,
        "None is needed",
        distribution_free,
    ),
    NoiseRule(
        "A variance of y",
        lambda r, route: r.settings.estimate not in (None, *_ESTIMATES_OF_X),
        "This covariance describes the errors of y, but for clusters and outliers X is random. "
        'Pass "auto", sigma, or a d×d array.',
    ),
    NoiseRule(
        "Thinning a table of over 2,000 columns, by default",
        lambda r, route: (
            route is CLUSTER_THINNING
            and r.kind.has_differences
            and mixes_rows(cast(ClusteringData, r.data), r.settings)
        ),
        "That of each group of clusters far from the others",
        noise.from_mixed_rows,
    ),
    NoiseRule(
        "Thinning clusters, by default",
        lambda r, route: (
            route is CLUSTER_THINNING
            and r.kind.subject is Subject.CLUSTERS
            and r.settings.estimate == "auto"
            and not r.settings.gives_noise
        ),
        "The covariance within separate groups, and up to 60 columns a copula",
        noise.within_mode_copula,
    ),
    NoiseRule(
        "Otherwise, a step that reads categories",
        lambda r, route: cast(ClusteringData, r.data).categories,
        noise.UNNOISED_CATEGORIES,
    ),
    NoiseRule(
        "A covariance estimator",
        lambda r, route: hasattr(r.settings.covariance, "fit"),
        "Its estimate",
        noise.fitted_covariance,
    ),
    NoiseRule(
        "sigma, or matrices",
        lambda r, route: r.settings.gives_noise,
        "As given",
        noise.known_covariance,
    ),
    NoiseRule(
        "Fewer than three rows",
        lambda r, route: r.data.n_rows < 3,
        "There are too few rows to estimate the variance. Pass sigma.",
    ),
    NoiseRule(
        '`"sample"`',
        lambda r, route: r.settings.estimate == "sample",
        "The covariance of all rows",
        noise.sample_covariance,
    ),
    NoiseRule(
        '`"diagonal"`',
        lambda r, route: r.settings.estimate == "diagonal",
        "Each feature's variance",
        noise.diagonal_covariance,
    ),
    NoiseRule(
        '`"pair"`',
        lambda r, route: r.settings.estimate == "pair",
        "Each feature's variance in the two clusters",
        noise.PairVariances,
    ),
    NoiseRule(
        '`"auto"` or `"gaussian"`',
        lambda r, route: True,
        "The covariance within separate groups",
        noise.WithinModeCovariance,
    ),
)


def choose_noise(request: Request, route: Route) -> NoiseEstimator:
    """Return the estimator of the first rule that applies, or refuse as that rule says."""
    rules = NOISE_OF_Y if request.data.y_is_random else NOISE_OF_X
    rule = next(rule for rule in rules if rule.applies(request, route))
    if rule.estimator is None:
        raise CannotTestError(rule.what)
    is_series = request.settings.time is not None
    return partial(SeriesVariance, rule.estimator) if is_series else rule.estimator
