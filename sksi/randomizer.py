"""The Randomizer, which keeps some information back from a selection, for its test."""

import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import permutations
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from scipy import stats
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin, clone
from sklearn.compose import ColumnTransformer
from sklearn.utils import Tags, check_random_state
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from ._compat import Interval, StrOptions
from ._pickles import Versioned
from .adapters.preprocessing import apply_leading
from .data import responses, tables
from .data.annotated import cell_labels, is_annotated, labelled, rewrapped, stated_log_base
from .data.design import Design
from .data.matrices import check_dense_work, stored_values
from .data.rows import Sampling, warn_if_misaligned
from .design.candidates import usable_input
from .exceptions import CannotTestError, warn
from .fitting import declared, loop, roles, trace
from .fitting.draws import OF_X, Draw, RowDraw, draw_for_table, flip_probability
from .fitting.record import Arguments, Params, aligned, outside_record
from .fitting.roles import Named, adds_noise, flatten, nested, randomizer_position, regresses
from .fitting.state import HANDED_DRAW, restored_on_error, setting
from .inference.regression.data import FAMILIES, family_of
from .inference.regression.families import Family
from .inference.selective_test import SelectiveTest
from .numerics.jit import Array
from .results.summary import SelectiveTestResult

#: From the study of power against the quality of the selection, in the manual's measurements.
_HOLDOUT_OF_X, _HOLDOUT_OF_ROWS = 0.1, 0.5
#: Simulated data often come from the very seed that a user then gives this step.
_SALT = 0x736B7369
Noised = tuple[Any, tuple[Any, Any], Draw | None]
_ANY_NUMBERS: dict[str, Any] = {"accept_sparse": "csr", "ensure_all_finite": "allow-nan"}


class Randomizer(Versioned, OneToOneFeatureMixin, TransformerMixin, BaseEstimator):
    """Keep a share of the information back from every later step, for the test.

    While fitting, it adds noise to y if the pipeline predicts y, and otherwise to X. The steps
    after it may be anything, and testing needs no refits. New data pass through unchanged.

    Use one seed, and choose nothing by looking at the clean data: either gives away what was kept
    back.

    Parameters
    ----------
    holdout : float or "auto", default="auto"
        The share kept back. More leaves the test more information, but makes the selection
        noisier, and so can also lower the chance of a finding. ``"auto"`` is 0.1 for X, 0.2 for a
        numeric y, 0.3 for counts, 0.5 for rows, and 0.36 for flipped labels, which is one in ten.
    family : {"auto", "gaussian", "binomial", "poisson", "rows"}, default="auto"
        Add Gaussian noise to y, flip its labels, thin its counts, or hold back rows unchanged.
        ``"auto"`` follows the pipeline's last step; without one, a y with two values is binomial.
        It holds back rows where there are groups or weights, and in a pipeline also for rare
        events, overdispersed counts, other models, and a tree of labels, of counts or of a y with
        a heavy tail.
    random_state : int, RandomState or None, default=None
        Seeds the noise.

    Attributes
    ----------
    holdout_ : float
        The share that was kept back.
    family_ : str
        The kind of noise that was drawn, or ``"rows"``.
    held_mask_ : ndarray of bool of shape (n_samples,)
        The rows that were held back, if any were.
    flip_probability_ : float
        The chance that a label was flipped, if any were.
    n_features_in_, feature_names_in_
        As in any scikit-learn transformer.

    Notes
    -----
    Gaussian noise has ``holdout / (1 - holdout)`` times the data's own covariance. A label is
    flipped with the chance ``(1 - sqrt(1 - holdout)) / 2``. Each event of a count is kept back with
    the chance `holdout`. These are forms of data fission, and holding back rows is data splitting.

    References
    ----------
    Tian and Taylor (2018). Selective inference with a randomized response.
    https://doi.org/10.1214/17-AOS1564

    Leiner, Duan, Wasserman and Ramdas (2025). Data fission: splitting a single data point.
    https://doi.org/10.1080/01621459.2023.2270748

    Examples
    --------
    >>> import sksi
    >>> from sklearn.cluster import KMeans
    >>> from sklearn.datasets import make_blobs
    >>> X, _ = make_blobs(500, centers=[[0, 0], [4, 0]], random_state=0)
    >>> randomizer = sksi.Randomizer(random_state=0)
    >>> noisy, _ = randomizer.fit_resample(X)
    >>> labels = KMeans(2, random_state=0).fit_predict(noisy)
    >>> (randomizer.test(labels=labels).pvalues < 0.01).tolist()
    [True, False]
    """

    adds_noise = True
    _draw: Draw
    #: The data of `fit_resample`, which also keeps what `test` needs to know of them. In a
    #: pipeline it is None.
    _clean: tuple[Any, Any] | None
    _arguments: Arguments
    _parameter_constraints: ClassVar = {
        "holdout": [Interval(Real, 0, 1, closed="neither"), StrOptions({"auto"})],
        "family": [StrOptions({"auto", "gaussian", "binomial", "poisson", "rows"})],
        "random_state": ["random_state"],
    }

    def __init__(
        self, holdout: float | str = "auto", family: str = "auto", random_state: Any = None
    ) -> None:
        self.holdout = holdout
        self.family = family
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, groups: Any = None, *, layer: str | None = None) -> Self:
        """Draw the noise. `fit_resample` also returns the noised data."""
        self.fit_resample(X, y, groups, layer=layer)
        return self

    def fit_resample(
        self, X: Any, y: Any = None, groups: Any = None, *, layer: str | None = None
    ) -> tuple[Any, Any]:
        """X and y with noise in y if it is given, and otherwise in X. Keeps a copy for `test`.

        Called again with the same data and parameters, it returns the same noise. Text columns and
        missing values stay as they are, and sparse X comes back dense. AnnData comes back with X,
        or its `layer` as X, and without what was computed from the clean values, such as ``raw``,
        ``obsm`` and ``highly_variable``. If rows are held back, only the others come back, and
        `groups` stay whole.
        """
        table, y = tables.indexable(labelled(X, layer)), tables.indexable(y)
        warn_if_misaligned(y, table, "y")
        with restored_on_error(self):
            self._meet(table)
            if not hasattr(table, "columns"):
                table = validate_data(self, table, reset=False, **_ANY_NUMBERS)
            arguments = Arguments.of(aligned({"groups": groups}, table)).kept()
            with setting(HANDED_DRAW, self._earlier_draw(table, y, arguments)):
                if y is None:
                    noised = rewrapped(X, self._noised_table(table, [])), None
                else:
                    noised = X, self._noised_response(table, y, [], arguments)
            if self._draw.holds_rows:
                seen = np.flatnonzero(~self.held_mask_)
                seen_X = X[seen] if is_annotated(X) else tables.take_rows(table, seen)
                noised = seen_X, tables.take_rows(y, seen)
            self._arguments = arguments
            self._clean = tables.private_copy(table), tables.private_copy(y)
            self._drawn_with, self._earlier_labels = self.get_params(), cell_labels(X)
            self._of_cells, self._log_base = is_annotated(X), stated_log_base(X)
        return noised

    def _earlier_draw(self, X: Any, y: Any, arguments: Arguments) -> Draw | None:
        """What was chosen from it may still be passed to `test`, as when a cell is run again."""
        clean = getattr(self, "_clean", None)
        if clean is None or self._drawn_with != self.get_params():
            return None
        old, new = (given.params.get("groups") for given in (self._arguments, arguments))
        return self._draw if all(map(tables.are_equal, (*clean, old), (X, y, new))) else None

    def transform(self, X: Any, *, layer: str | None = None) -> Any:
        """Return X: the noise is for fitting only."""
        check_is_fitted(self)
        X = tables.indexable(X, layer)
        is_frame = hasattr(X, "columns")
        return validate_data(self, X, reset=False, skip_check_array=is_frame, **_ANY_NUMBERS)

    def fit_transform(self, X: Any, y: Any = None, *, layer: str | None = None) -> Any:
        """Fit, and return X without noise. It warns, since that is seldom what was meant."""
        self.fit(X, y, layer=layer)
        warnings.warn(
            "Randomizer.fit_transform adds no noise. Use sksi.SIPipeline in place of every "
            "Pipeline around it, or call fit_resample.",
            stacklevel=3,
        )
        return self.transform(X, layer=layer)

    def test(self, labels: Any = None, support: Any = None, **settings: Any) -> SelectiveTestResult:
        """Test what was chosen, in any way, from the data that `fit_resample` returned.

        Parameters
        ----------
        labels : array-like of shape (n_samples,), optional
            If X was noised, each row's cluster; if y was, its subgroup. They are numbers, strings
            or categories, and a negative or missing one marks a row that is in none.
        support : array-like, optional
            The selected features, as a mask, names or positions. For a y, in place of labels.
        **settings
            As for `SIPipeline.test`.
        """
        check_is_fitted(self)
        if self._clean is None:
            raise CannotTestError("This Randomizer was fitted in a pipeline. Call test() on that.")
        record = outside_record(*self._clean, self._draw, labels, support)
        earlier = self._earlier_labels or responses.column_named_like(labels, record.X)
        if name := responses.earlier_source(labels, record.trace.labels, earlier):
            warn(
                "older-labels",
                f"{'obs' if self._of_cells else 'X'}[{name!r}] is older than the noise, and "
                "clusters of the clean data get p-values that are far too small. Cluster the "
                "noised data, or use sksi.compare_clusters.",
                name=name,
            )
        record = replace(
            record, of_cells=self._of_cells, log_base=self._log_base, arguments=self._arguments
        )
        return SelectiveTest(**settings).run(record)

    # A pipeline's fit calls these three in place of fit_resample, and keeps the clean data itself.

    def _meet(self, X: Any) -> None:
        """Note the columns that pass this step."""
        validate_data(self, tables.header(X), skip_check_array=True)

    def _noised_table(self, X: Any, steps: list[Named]) -> Any:
        """Draw the noise for X, and return X with it."""
        self._validate_params()
        if self.family not in ("auto", "gaussian"):
            raise ValueError(
                f"family={self.family!r} describes y, and here X is noised, with Gaussian noise. "
                'Use family="auto", on counts that are normalised and log-transformed.'
            )
        later = steps[next((i + 1 for i, (_, step) in enumerate(steps) if step is self), 0) :]
        self._encoded = trace.encoded_columns(later, X)
        is_numeric = tables.numeric_columns(X)
        self._text = np.flatnonzero(~is_numeric)
        numeric = np.setdiff1d(np.flatnonzero(is_numeric), self._encoded)
        if tables.is_sparse(X):
            check_dense_work(X, "X, to which a Randomizer adds noise,", 4)
        values = labelled(tables.bare(X)) if tables.is_sparse(X) else tables.numbers_only(X)
        following = later[0][1] if later else None
        if isinstance(following, ColumnTransformer) and np.isinf(stored_values(values)).any():
            # An infinite column needs no noise if the next step drops it without reading it.
            used = [j for part in roles.parts_of(following, X) for j in part.positions.tolist()]
            infinite = np.flatnonzero(np.isinf(tables.as_floats(values)).any(axis=0))
            numeric = np.setdiff1d(numeric, np.setdiff1d(infinite, used))
        if len(numeric) < is_numeric.sum():
            is_noised = np.isin(np.arange(values.shape[1]), numeric)
            values = np.where(is_noised, tables.as_floats(values), 0)
        if not len(numeric) or np.isinf(stored_values(values)).any():
            raise ValueError(
                "A Randomizer needs numeric columns in X, not encoded and not infinite. Replace "
                "any infinity by NaN, or drop its column in a ColumnTransformer that comes next."
            )
        draw = self._keep(HANDED_DRAW.get() or draw_for_table(values, *self._setup(_HOLDOUT_OF_X)))
        noised = draw.applied(values).astype("f4" if tables.is_float32(X) else "f8", copy=False)
        whole = len(numeric) == noised.shape[1]
        return tables.with_values(X, numeric, noised if whole else noised[:, numeric])

    def _noised_response(self, X: Any, y: Any, steps: list[Named], arguments: Arguments) -> Any:
        """Draw the noise for y, and return y with it. `steps` are the pipeline's flat steps."""
        self._validate_params()
        check_consistent_length(X, y)
        predictor, draw = declared.last_predictor(steps), HANDED_DRAW.get()
        family = FAMILIES[draw.family] if draw else self._family(y, predictor)
        model = family.read(declared.response_for(predictor, y), predictor)
        draw = self._keep(draw or self._new_draw(model, X, y, steps, arguments))
        if draw.holds_rows:
            self.family_, self.held_mask_ = "rows", draw.hidden_rows(len(model.y))
            return y
        if model.classes:
            self.flip_probability_ = flip_probability(self.holdout_)
        return model.written(y, draw.applied(model.y))

    def _new_draw(
        self, model: Family, X: Any, y: Any, steps: list[Named], arguments: Arguments
    ) -> Draw:
        features = usable_input(steps, X, y)
        if self.family in ("auto", "rows"):
            sampling = _sampling(X, steps, arguments)
            is_plain = sampling.groups is None and not arguments.has("sample_weight")
            if self.family == "rows" or _prefers_rows(model, features, steps) or not is_plain:
                setup = self._setup(_HOLDOUT_OF_ROWS)
                return RowDraw.of(model.name, model.strata(), sampling, *setup)
        return model.draw(features, *self._setup(model.holdout))

    def _family(self, y: Any, predictor: Any) -> type[Family]:
        implied = family_of(predictor, y)
        if self.family in ("auto", "rows"):
            return implied
        family = FAMILIES[self.family]
        needs_own = roles.estimator_type(predictor) == "classifier" or responses.is_survival(y)
        if needs_own and family is not implied:
            raise ValueError(
                f'A {implied.title} model cannot take family={self.family!r}. Use "auto".'
            )
        return family

    def _setup(self, default: float) -> tuple[float, np.random.Generator]:
        holdout = default if isinstance(self.holdout, str) else float(self.holdout)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        return holdout, np.random.default_rng([_SALT, seed])

    def _keep(self, draw: Draw) -> Draw:
        self._draw, self.holdout_ = draw, draw.holdout
        self._clean = None
        self.family_ = "gaussian" if draw.family == OF_X else draw.family
        for name in ("flip_probability_", "held_mask_"):
            self.__dict__.pop(name, None)
        return draw

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags = replace(tags.input_tags, sparse=True, allow_nan=True)
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _sampling(X: Any, steps: list[Named], arguments: Arguments) -> Sampling:
    """Read the groups and weights of a fit. Those that only a test needs must not fail it."""
    groups = weights = None
    try:
        groups = arguments.groups(X)
    except CannotTestError:
        is_own = any(adds_noise(s) and f"{name}__groups" in arguments.params for name, s in steps)
        if is_own or not steps:  # Otherwise they are for a splitter.
            raise
    with suppress(CannotTestError):
        weights = arguments.weights(X)
    return Sampling(groups, weights=weights)


def _prefers_rows(model: Family, features: Any, steps: list[Named]) -> bool:
    """Whether to hold back rows, since noise in y would not suit its family or these steps."""
    if not steps:  # On its own, a Randomizer returns every row wherever it can.
        return not model.can_be_noised
    if model.prefers_rows(features):
        return True
    # A tree that saw flipped labels would have the wrong shares in its leaves.
    ends_in_tree = declared.is_tree(declared.last_predictor(steps))
    if ends_in_tree and (not model.is_linear or _has_heavy_tail(model.y)):
        return True
    # Gaussian noise would make y negative, and is not Gaussian once y is transformed.
    needs_positive = model.is_linear and any(declared.objective_of(x).power for x in nested(steps))
    return needs_positive or bool(declared.transformations_of_y(steps))


def _has_heavy_tail(y: Array) -> bool:
    """A tree gathers the tail of such a y in a small leaf, and Gaussian noise does not hide it."""
    y = y[~np.isnan(y)]
    return bool(np.ptp(y) > 0 and (abs(stats.skew(y)) > 1 or stats.kurtosis(y) > 2))


def check_placement(steps: list[Named], X: Any) -> None:
    """A Randomizer must come before every step that learns from what it noises.

    Steps before it that only might read y are given the noised y, and so need no check.
    """
    if (position := randomizer_position(steps)) is None:
        return
    of_X, design = not regresses(steps), Design.of(X)
    for name, step in steps[:position]:
        if of_X:
            applied = apply_leading(step, design)
            learns = applied is None or not roles.is_skipped(applied[1])
            design = applied[0] if applied else design
        else:
            learns = not roles.ignores_y(step) and any(map(roles.requires_y, nested(step)))
        if learns:
            allowed = "work row by row and learn nothing, such as log1p" if of_X else "never see y"
            raise CannotTestError(
                f"Step {name!r} ({type(step).__name__}) learns from {'X' if of_X else 'y'} before "
                "the Randomizer has noised it, so nothing would be kept back from it. Move the "
                f"Randomizer before it. Only steps that {allowed} may come earlier."
            )


def noised_once(estimator: Any, grids: list[Params], X: Any, y: Any, params: Params) -> Noised:
    """For a search: the pipeline without its Randomizer, the noised data, and the draw."""
    if any(map(adds_noise, nested(grids))):
        raise CannotTestError(
            "A Randomizer cannot be among the values of a search: the folds would score on clean "
            "data. Make it a step of the pipeline that is searched, and keep it out of the grid."
        )
    steps = flatten(roles.steps_of(estimator))
    position = randomizer_position(steps) if hasattr(estimator, "test") else None
    if position is None:
        return estimator, (X, y), None
    # A step that every candidate replaces may stand in the pipeline as "passthrough".
    first = {k: v[0] for k, v in grids[0].items() if isinstance(v, list | tuple) and "__" not in k}
    example = flatten(clone(estimator).set_params(**clone(first, safe=False)).steps)
    of_X = not regresses(example)
    front = [name for name, _ in steps[0 if of_X else position : position + 1]]
    for key in (key for grid in grids for key in grid):
        pairs = (pair for name in front for pair in permutations((key, name)))
        if key == "steps" or any(f"{a}__".startswith(f"{b}__") for a, b in pairs):
            raise CannotTestError(
                f"The search cannot vary {key!r}: the noise is drawn once, before the folds. Keep "
                "the Randomizer and what leads up to it out of the grid."
            )
    check_placement(example, X)
    if of_X:
        for _, step in example[:position]:
            X = clone(step).fit_transform(tables.private_copy(X))
        X = example[position][1]._noised_table(X, example)
    else:
        y = loop.noised_response(example, X, y, params)[0]
    draw = next(step._draw for _, step in example if adds_noise(step))
    return clone(estimator).set_params(**dict.fromkeys(front, "passthrough")), (X, y), draw
