"""One test, from a fitted pipeline to its table."""

import inspect
import uuid
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self, cast

import numpy as np
from sklearn.utils import check_random_state

from .._pickles import Versioned
from ..data import tables
from ..data.annotated import is_annotated, unwrapped
from ..data.columns import name_prefixes
from ..data.rows import column_positions
from ..diagnostics.columns import id_columns
from ..diagnostics.rows import AutocorrelatedError
from ..exceptions import CannotTestError, NotExactError, OnlyInFullModel, TooSlowError
from ..fitting.declared import search_space
from ..fitting.record import forget_data, record_of
from ..numerics.distributions import described
from ..numerics.jit import interruption_behind
from ..numerics.likelihood import SaddlepointDistribution
from ..results import sources
from ..results.result import (
    ON_AVERAGE,
    WITHOUT_SELECTION,
    Names,
    Note,
    Result,
    Severity,
    Shown,
    statement,
)
from ..results.summary import SelectiveTestResult, Summary
from .answers import Answers, any_level, common_columns, remark_notes
from .hypothesis import Answered, Kind, Request
from .marginal import MarginalData, marginal_test
from .noise import Subject
from .plan import Plan, Planner
from .regression.data import FullModelData, RegressionData
from .regression.robust import Robust
from .rules import COVARIANCES, HYPOTHESES, METHODS
from .second_test import SHARE, at_share, combined, second_answers
from .settings import Clusters, Features, Seed, Settings


@dataclass(frozen=True, kw_only=True, eq=False)
class SelectiveTest(Settings):
    """p-values that account for what a fitted pipeline or search selected.

    ``SelectiveTest(**settings).run(fitted)`` is the same as ``fitted.test(**settings)``.

    Parameters
    ----------
    hypothesis : str, default="auto"
        After a regressor or classifier: ``"coefficient"``; ``"term"`` for all the columns made
        from one input column; ``"effect"`` for the second of each spline or polynomial, and the
        first of the rest; or after a tree ``"subgroup"``. After a clusterer:
        ``"feature-difference"``, ``"separation"``, ``"term"`` for a category as a whole,
        ``"cluster-difference"`` or ``"multimodality"``. For flagged rows: ``"outlier"`` or
        ``"outlier-feature"``. ``"auto"`` is the first of each.
    features : list of str or int, optional
        Test only these, by name or input position. An input column stands for all made from it.
    clusters : list of pairs, or "rest", optional
        Compare only these, or each cluster with all the others. Either side of a pair may be a
        list of labels. The default is every pair.
    samples : list of int, optional
        Test only these outliers, by row position.
    include_unselected : bool, default=False
        Also compare clusters on the numeric input columns that did not reach the clusterer.
    target : {"auto", "selected", "full", "marginal"}, default="auto"
        The coefficient in the model with the selected features; or in the model with all the
        candidates, given only that this feature was selected. That keeps far more power.
        ``"auto"`` is the first, unless only the simultaneous test of the second can be had.
        ``"marginal"`` tests each feature alone, however wide the table, and is simultaneous
        over all the candidates. It adjusts only for the columns that no selector could drop.
    error_rate : {"fwer", "fdr"}, default="fwer"
        With ``target="marginal"``: list the selected features, and control the family-wise error
        rate; or list the discoveries among all candidates, and control the false discovery rate.
    contrasts : {"baseline", "pairwise"}, default="baseline"
        Compare a category's levels with its baseline; or every pair of them, simultaneously.
    outcome : array-like of shape (n_samples,) or str, optional
        After a clusterer: compare every pair of clusters in a number, a category or a survival
        time that they were not made from. A name is that of a column of X that the steps dropped.
    units : {"model", "input", "auto"}, default="model"
        Coefficients per unit of the columns as the last step gets them, or as they came in.
        ``"auto"`` is the second, but for features that are more than a column in other units.
    groups : array-like of shape (n_samples,), str or False, optional
        For coefficients: the rows that belong together, such as one patient's, or the column of X
        that says so. The default is the groups that the search or the `Randomizer` was given.
        Duplicate rows count as one group. ``False`` takes the rows to be independent.
    time : bool, array-like of shape (n_samples,) or str, optional
        For coefficients: ``True`` if the rows are in time order; or their times, or the column or
        index level that has them (``"index"`` for its dates). The variance is then that of fitted
        autoregressive errors, or of blocks of time. With `groups`, the rows are a panel. Unless it
        is ``False``, dates in the index, folds that follow time or autocorrelated rows imply it.
    sigma : float or array-like, optional
        The known standard deviation of independent errors: one number, or one per feature.
    covariance : str, array-like, pair of arrays or estimator, default="auto"
        A d×d array (n×n for y); a pair ``(rows, features)`` for their Kronecker product; an nd×nd
        array over the entries of X row by row; a scikit-learn covariance estimator; or one of the
        estimates ``"auto"``, ``"gaussian"``, ``"sample"``, ``"diagonal"`` and ``"pair"``, of which
        all but the first assume normal errors with every method. For y the estimates are
        ``"auto"``, ``"constant"`` and ``"robust"`` (HC3, or CR3 with `groups`).
    conditioning : {"auto", "selection", "hypothesis", "interval", "hybrid"}, default="auto"
        ``"selection"`` is the papers' test, given the same outliers, features and partition.
        ``"auto"`` gives that 99% of the level, and the rest to a simultaneous test, unless `sigma`,
        `covariance` or `method` is given. It then loses no overwhelming effect, bounds the
        intervals, and is valid on average over the selections that could have been made. Or
        condition on only what defines the tested contrast, for more power; or on the one piece of
        the line that holds the data, for the most speed. For coefficients, ``"hybrid"`` conditions
        on a simultaneous bound too.
    alternative : {"two-sided", "equal-tailed", "less", "greater"}, default="two-sided"
        ``"two-sided"`` is ``P(|Z| ≥ |z|)``, and ``"equal-tailed"`` is twice the smaller tail.
    method : str, default="auto"
        ``"exact"``, ``"monte-carlo"``, ``"valley"``, ``"thinning"``, ``"linearized"`` or
        ``"simultaneous"``. ``"auto"`` is exact where every step allows it, and otherwise Monte
        Carlo; but the default plans at most about a minute of either, and beyond that takes the
        valley or the simultaneous test. After a `Randomizer` it is thinning, but exact for a
        regression or outliers where that is quick. Between clusters that are far apart,
        ``"valley"`` takes the place of thinning and Monte Carlo. Logistic and other models without
        a `Randomizer` are linearized.
        ``"simultaneous"`` is adjusted over all the candidate features or rows, and so holds after
        any steps, with no refits. ``"auto"`` turns to it where a regression has no other test.
        ``"thinning"`` stands for every test on what a `Randomizer` kept back: data fission, and
        also plain data splitting.
    n_draws : int, default=300
        The most refits that Monte Carlo spends on one hypothesis.
    random_state : int, RandomState or None, default=None
        Seeds the Monte Carlo draws.
    confidence_level : float, optional
        Adds intervals that invert the same test, and ``estimate_adjusted``, which is
        median-unbiased given the selection.
    merge_adjacent : bool, default=False
        Merge the tests of the adjacent clusters that lie between the two on that feature.
    tol : float, default=1e-3
        Stop when the p-value's bounds agree to this relative tolerance. 0 walks the whole line.
    alpha : float, optional
        Stop as soon as it is certain on which side of this level the p-value lies. It is also the
        level at which groups count as separate, which is otherwise 0.05.
    max_pieces : int, default=1_000_000
        Stop, with a warning, after this many pieces of one line.
    n_jobs : int, optional
        The number of joblib workers.
    progress : bool or "auto", default="auto"
        Show a progress bar; with ``"auto"``, once the test has run for a few seconds.

    Notes
    -----
    A conditional p-value is ``P(|Z| ≥ |z| given that Z is in R)``, where Z is the statistic under
    the null, and R holds its values at which the fit would have selected the same. A simultaneous
    one is ``P(max |Zⱼ| ≥ |z|)`` over all the candidates. The manual's "Method" has every formula.

    References
    ----------
    Lee, Sun, Sun and Taylor (2016). Exact post-selection inference, with application to the lasso.
    https://doi.org/10.1214/15-AOS1371

    Shiraishi, Matsukawa, Nishino and Takeuchi (2025). Statistical test for feature selection
    pipelines by selective inference. ICML.

    Miyata, Shiraishi, Nishino and Takeuchi (2026). Statistical testing framework for clustering
    pipelines by selective inference. https://arxiv.org/abs/2603.18413

    Hothorn, Bretz and Westfall (2008). Simultaneous inference in general parametric models.
    https://doi.org/10.1002/bimj.200810425

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_iris
    >>> X = load_iris(as_frame=True).data
    >>> pipeline = sksi.make_pipeline(sksi.SIKMeans(2, random_state=0)).fit(X)
    >>> len(sksi.SelectiveTest(confidence_level=0.9).run(pipeline))
    4
    """

    def check(self) -> None:
        """Raise ValueError for a setting that is not allowed."""
        named = {"covariance": COVARIANCES} if self.estimate is not None else {}
        self._check(hypothesis=HYPOTHESES, method=METHODS, **named)

    def run(self, fitted: Any) -> SelectiveTestResult:
        """Test the data that `fitted` was fitted to. The estimator is not changed.

        Parameters
        ----------
        fitted : SIPipeline or SIGridSearchCV

        Returns
        -------
        SelectiveTestResult
        """
        return self._run(fitted)[0]

    def run_one(self, fitted: Any, random_state: Any = None) -> SelectiveTestResult:
        """Like `run`, for one hypothesis picked at random: what a simulation needs.

        Parameters
        ----------
        fitted : SIPipeline or SIGridSearchCV
        random_state : int, Generator or None
        """
        return self._run(fitted, np.random.default_rng(random_state).random())[0]

    def _run(
        self, fitted: Any, pick: float | None = None, stated: dict[str, Any] | None = None
    ) -> tuple[SelectiveTestResult, Plan]:
        """Return the result, and the plan that gave it. For `stated`, see `Planner`."""
        self.check()
        record, settings = record_of(fitted), replace(self, random_state=self._seed())
        if self.features is not None:
            positions = column_positions(self.features, record.X, "features")
            settings = replace(settings, features=positions)
        planner = Planner(record, settings, stated)
        try:
            found, plan = _carry_out(planner, pick)
        except SystemError as error:
            raise interruption_behind(error) or error from None
        found._result.raise_warnings()
        return found, plan

    def _seed(self) -> int:
        if isinstance(self.random_state, np.random.Generator):
            return int(self.random_state.integers(2**31 - 1))
        if self.random_state is None:  # Fresh entropy, and NumPy's global state stays as it is.
            return uuid.uuid4().int >> 96
        return int(check_random_state(self.random_state).randint(2**31 - 1))


class Testable(Versioned):
    """The `test` and `summary` methods, with the settings spelt out for ``help`` to show."""

    _layer: str | None = None

    def _table(self, X: Any, layer: str | None) -> Any:
        """New data, from the layer that was fitted unless another is named."""
        return unwrapped(X, layer or (self._layer if is_annotated(X) else None))

    def test(
        self,
        *,
        hypothesis: str = "auto",
        features: Features = None,
        clusters: Clusters = None,
        samples: int | Iterable[int] | None = None,
        include_unselected: bool = False,
        target: str = "auto",
        units: str = "model",
        groups: Any = None,
        time: Any = None,
        error_rate: str = "fwer",
        contrasts: str = "baseline",
        outcome: Any = None,
        sigma: Any = None,
        covariance: Any = "auto",
        conditioning: str = "auto",
        alternative: str = "two-sided",
        method: str = "auto",
        n_draws: int = 300,
        random_state: Seed = None,
        confidence_level: float | None = None,
        merge_adjacent: bool = False,
        tol: float = 1e-3,
        alpha: float | None = None,
        max_pieces: int = 1_000_000,
        n_jobs: int | None = None,
        progress: bool | str = "auto",
    ) -> SelectiveTestResult:
        settings = {name: value for name, value in locals().items() if name != "self"}
        return SelectiveTest(**settings).run(self)

    test.__doc__ = (
        "Test what the fit found, accounting for how it was found.\n\n"
        + "".join(
            inspect.cleandoc(SelectiveTest.__doc__ or "").partition("Parameters")[1:]
        ).partition("\n\nExamples")[0]
        + "\n\nReturns\n-------\nSelectiveTestResult\n"
    )

    def remove_data(self) -> Self:
        """Drop the training rows that `fit` kept, as before saving or sharing the model.

        It then predicts as before, but cannot be tested. What the steps themselves keep, such as
        an encoder's levels or a neighbour model's rows, stays.

        Returns
        -------
        self
        """
        forget_data(self)
        return self

    def summary(self, **settings: Any) -> Summary:
        """The recommended test of what the fit found, as a table to report.

        It takes about the time of a fit. It chooses the test from the steps and the shape of the
        data, and prints the call that gives the same numbers. If it cannot know which model was
        fitted, it raises a `CannotTestError` that names the step.

        Parameters
        ----------
        **settings
            As for `test`. They override its choices.

        Returns
        -------
        Summary
        """
        if "sample_weight" in settings:
            raise TypeError("Pass sample_weight to fit(): the test uses the weights of the fit.")
        result, plan = SelectiveTest(**settings)._run(self, stated=settings)
        correction = "" if result._result.holds_for_whole_table else '.adjust("holm")'
        return Summary(result, f"{plan.call}{correction}")

    # It must know which settings were stated, and so cannot give them defaults.
    cast(Any, summary).__signature__ = inspect.signature(test).replace(return_annotation=Summary)


def shortage_of_rows(fitted: Any, settings: dict[str, Any]) -> tuple[str | None, bool]:
    """Say why a fit has too few rows for all its features, if so, and whether they nearly do."""
    planner = Planner(record_of(fitted), Settings(**settings), settings)
    if planner.is_randomized or not planner.may_go_marginal:
        return None, False
    is_mild = isinstance(planner.full_model, FullModelData) and planner.full_model.is_bearable
    return planner.why_not_full_model, is_mild


def _carry_out(planner: Planner, pick: float | None) -> tuple[SelectiveTestResult, Plan]:
    """Run the plan, and if it meets an obstacle the one that the planner has in its place."""
    plan, obstacle = planner.plan(), None
    while True:
        try:
            return _result_of(plan, pick, obstacle), plan
        except CannotTestError as error:
            plan = planner.after(plan, error)
            if not isinstance(error, AutocorrelatedError):
                is_unsaid = isinstance(error, NotExactError) and type(error) is not TooSlowError
                obstacle = cast(NotExactError, error) if is_unsaid else None


def _result_of(
    plan: Plan, pick: float | None, obstacle: NotExactError | None
) -> SelectiveTestResult:
    if plan.kind is None:
        given = plan.settings, plan.notes, plan.checks_order
        return SelectiveTestResult(marginal_test(cast(MarginalData, plan.data), *given))
    first = at_share(plan.settings, 1 - SHARE) if plan.is_shared else plan.settings
    parts = _run_routes(replace(plan, settings=first), pick, obstacle)
    if plan.is_shared and not any(part.guarantee.is_conditional for part in parts.values()):
        return _result_of(replace(plan, is_shared=False), pick, obstacle)  # Valleys answered all.
    found = _tabulate(parts, plan)
    if plan.outcome is not None:
        found = SelectiveTestResult(plan.outcome.as_clusters(found._result))
    return found


def _run_routes(
    plan: Plan, pick: float | None = None, obstacle: NotExactError | None = None
) -> dict[str, Answered]:
    """Let each route answer the hypotheses that those before it have left."""
    parts, kind = dict[str, Answered](), cast(type[Kind], plan.kind)
    for route, noise in plan.routes:
        answered = tuple(part.answers.position for part in parts.values())
        request = Request(
            plan.data, kind, plan.settings, noise, pick, answered, obstacle, plan.checks_order
        )
        try:  # A step may turn out not to be exact only on the way along some line.
            part = route.run(request)
        except OnlyInFullModel:
            raise
        except NotExactError as error:
            obstacle = error
            continue
        if part.is_complete or len(part.answers.position):
            parts[route.method] = part
        if part.is_complete:
            return parts
    raise obstacle or NotExactError("clusters with no evidence of separate groups")


def _second_test(plan: Plan | None) -> Answered | None:
    """Run it at its share of the level. If it has no answer, that share is lost."""
    if plan is not None:
        with suppress(CannotTestError):
            plan = replace(plan, settings=at_share(plan.settings, SHARE), checks_order=False)
            return next(iter(_run_routes(plan).values()))
    return None


def _tabulate(parts: dict[str, Answered], plan: Plan) -> SelectiveTestResult:
    """The result of the routes that answered, by their methods, and of any second test."""
    last = [*parts.values()][-1]
    asked, data = last.asked, last.asked.observed.data
    answers, keys = Answers.joined(part.answers for part in parts.values()), asked.key_columns()
    methods = np.empty(len(keys[asked.keys[0]]), dtype=object)
    conditional, guarantee, of_second = answers, last.guarantee, list[Note]()
    bounds = np.full(len(methods), np.inf)
    if plan.is_shared:
        asked.chosen, guarantee = plan.settings, ON_AVERAGE
        second = second_answers(asked, answers, other := _second_test(plan.second))
        if other is None or other.guarantee.covers_table:
            bounds[answers.position] = second.pvalue / SHARE
        answers, of_second = combined(answers, second, asked)
        if plan.second and isinstance(getattr(plan.second.data, "model", None), Robust):
            decided = answers.position[answers.pvalue < conditional.pvalue].tolist()
            text = "The unconditional test is of a robust regression (M-estimate) on all the data."
            text += " It gave the p-value of {names}." if decided else ""
            names, severity = Names(keys["feature"][i] for i in decided), of_second[0].severity
            of_second.append(Note("robust", text, severity, Shown.EVERYWHERE, names=names))
    answers, notes = asked.checked(answers)
    for part in parts.values():
        notes += [*part.asked.noise.notes, *part.asked.assumption_notes()]
    notes += [*asked.notes(), *_fit_notes(last), *plan.notes]
    for method, part in parts.items():
        methods[part.answers.position] = method
        notes += part.notes
    if guarantee.is_conditional and isinstance(data, RegressionData) and not data.may_select_by_y:
        guarantee, notes = (
            WITHOUT_SELECTION,
            [x for x in notes if x.code not in ("exact", "linearized")],
        )
    if asked.merges_equal_keys:
        masks = (np.isin(answers.position, positions) for positions in asked.by_keys())
        answers = Answers.joined(any_level(answers.take(mask)) for mask in masks if mask.any())
    if len(answers.position) < len(methods):
        keys = {key: [values[i] for i in answers.position] for key, values in keys.items()}
    notes += asked.row_notes(keys.get("feature", []), answers)
    if not len(answers.position):
        notes.append(Note("empty", asked.if_empty, Severity.PRINTED))
    columns = data.with_labels(keys)
    columns |= common_columns(answers, methods[answers.position], asked.chosen)
    if plan.is_shared:
        columns["pvalue_conditional"] = conditional.pvalue.tolist()
    columns |= {name: values.tolist() for name, values in asked.columns(answers).items()}
    noises = " or ".join(dict.fromkeys(part.asked.noise.assumes for part in parts.values()))
    bounds = np.maximum(bounds[answers.position], answers.pvalue)
    retested = tuple(asked.retested.get(x, 0.0) for x in answers.position.tolist())
    result = Result(
        hypothesis=asked.name,
        keys=asked.keys,
        columns=columns,
        tested=asked.tested(),
        guarantee=guarantee,
        assumptions=f"{asked.chosen.assumed_rows}, and {noises}",
        notes=tuple(dict.fromkeys([*notes, *remark_notes(answers), *of_second])),
        scale=asked.scale(),
        confidence_level=asked.chosen.confidence_level,
        alternative=asked.chosen.alternative,
        dims=answers.dims.tolist(),
        sensitivity_pvalues=retested if any(retested) else (),
        familywise_bounds=tuple(bounds.tolist()) if (bounds < 1).any() else (),
        steps=data.step_names,
        sizes=asked.sizes(),
        values=asked.values(answers),
        prefixes=tuple(name_prefixes(data.parts)),
        segments=asked.segments(),
        curves=last.curves,
        average_effects=last.average_effects,
        has_plain_estimates=last.has_plain_estimates,
    )
    found = with_regions(result, answers)
    found.separate_groups, found._valleys = asked.separate_groups, asked.pictures()
    return found


def with_regions(result: Result, answers: Answers) -> SelectiveTestResult:
    """Return the result with what a plot of its regions needs."""
    found = SelectiveTestResult(result)
    if any(map(len, answers.region)):
        found.regions = answers.region.tolist()
        found._laws = [described(law) for law in answers.distribution]
        laws = enumerate(answers.distribution)
        found._tilts = {row: x.table for row, x in laws if isinstance(x, SaddlepointDistribution)}
    return found


def _fit_notes(answered: Answered) -> list[Note]:
    """The notes and statements on the fit that a route has tested."""
    asked, data = answered.asked, answered.asked.observed.data
    notes, used = [], data.record.trace.columns.terms
    ids = id_columns(data.record.X, np.unique(used[used >= 0]))
    if ids and asked.chosen.time is None:  # In a series, a column that counts the rows is a trend.
        text, advice = "The feature {columns} differs in every row.", "Drop it if it is an id."
        notes.append(Note("id-column", text, Severity.FINDING, columns=Names(ids), advice=advice))
    X, n_kept = data.record.X, len(data.record.trace.rows)
    if asked.subject is not Subject.ROWS and (count := tables.n_rows(X) - n_kept):
        text = "The pipeline removed {count:,} of {total:,} observations."
        shown, total = Shown.IN_SUMMARY | Shown.IN_METHODS, count + n_kept
        notes.append(Note("removed", text, Severity.BACKGROUND, shown, count=count, total=total))
    if any(hasattr(x, "missing_values") for x in data.parts) and not tables.is_sparse(X):
        text, gaps = (
            "The input had missing values in {count:,} observations.",
            tables.as_pandas(X).isna(),
        )
        if count := gaps.any(axis=1).sum():
            notes.append(statement("gaps", text, count=count))
    if data.is_search:
        scores, text = data.record.scores, "A search chose among {count} candidates ({space})"
        n_splits = 0 if scores is None else scores.shape[1]
        text += ", by cross-validation on {splits} splits." if n_splits > 1 else "."
        values = {"count": len(data.candidates), "space": search_space(data.record.template)}
        notes.append(statement("search", text, splits=n_splits, **values))
    if asked.subject in (Subject.SHAPES, Subject.VALLEYS):
        return notes
    follows_selection = not answered.guarantee.covers_table
    if data.is_search and follows_selection:
        text = "The test accounts for the search too."
        if data.draw is not None:
            text += " Its scores are on the noised data."
        shown, count = Shown.EVERYWHERE, len(data.candidates)
        notes.append(Note("search-followed", text, Severity.BACKGROUND, shown, count=count))
    notes += asked.step_notes(answered.holds_scale)
    if data.draw is None:
        return notes
    if follows_selection:
        values = {"seen": data.draw.what_was_seen, "holdout": data.draw.holdout}
        advice = "Use one seed, and choose nothing by looking at the clean data."
        notes.append(Note("one-seed", "The selection saw {seen}.", advice=advice, **values))
        text, cited = "A random {holdout:.0%} of the rows was kept back from the selection.", []
        if not data.draw.holds_rows:
            text = "Selecting on {seen} kept {holdout:.0%} of the information back ({sources})."
            cited = [sources.TIAN]
        notes.append(statement("randomizer", text, *cited, **values))
    if asked.subject is Subject.ROWS:
        text = "The rows were flagged on the noised data."
        advice = "Take them from inlier_mask_ or labels_, since predict() may flag others."
        notes.append(Note("flagged-with-noise", text, Severity.PRINTED, advice=advice))
    return notes
