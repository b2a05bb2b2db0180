"""Which of several models predict worse than the best? Every pair is compared at once."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtr
from sklearn.base import is_classifier

from ..exceptions import CannotTestError
from ..fitting.roles import is_search
from ..numerics.jit import Array
from ..results import sources
from ..results.result import SMALLEST, UNTESTED, Guarantee, Note, Severity, plain_values, statement
from ..results.summary import Summary
from .crossfit import CrossFit, Outcome, Row, as_summary, failure_notes
from .estimators import candidates_of, check_estimator, models_of, thawed, with_refit
from .folds import INFLATION
from .metrics import is_loss, read_scoring
from .sample import Options, read_sample
from .score import (
    FEW_CASES,
    no_interval,
    obstacle_in_rows,
    require_own_rows,
    source_of,
    suits_delong,
)

_DRAWS = 4000


def compare_models(
    models: Any,
    X: Any,
    y: Any,
    *,
    scoring: Any = None,
    cv: Any = None,
    groups: Any = None,
    sample_weight: Any = None,
    time: Any = None,
    params: dict[str, Any] | None = None,
    confidence_level: float = 0.95,
    random_state: Any = 0,
    n_jobs: int | None = None,
    progress: bool | str = "auto",
) -> Summary:
    """Test which models predict worse than the best of them, on the same folds or test set.

    The p-values and intervals are simultaneous over all pairs, and so hold whichever model won.
    The estimators, fitted or not, are left as they were.

    Parameters
    ----------
    models : dict of estimators, or a search
        A search stands for its candidates. One in the dict is a single model, tuned in each fold.
    X, y : array-like
        As the estimators' ``fit`` takes them.
    scoring, cv, groups, sample_weight, time, params
        As for `score_interval`.
    confidence_level, random_state, n_jobs, progress
        As for `score_interval`.

    Returns
    -------
    Summary
        A row for each ``model``, the best first, with its ``score``. The ``estimate`` is its
        difference from the best. For the best model's own score, use `score_interval`.

    Examples
    --------
    >>> import sksi
    >>> from sklearn.datasets import load_diabetes
    >>> from sklearn.linear_model import Ridge
    >>> from sklearn.tree import DecisionTreeRegressor
    >>> X, y = load_diabetes(return_X_y=True)
    >>> models = {"ridge": Ridge(0.1), "tree": DecisionTreeRegressor()}
    >>> table = sksi.compare_models(models, X, y).to_frame()
    >>> table.model[table.pvalue < 0.05].tolist()
    ['tree']
    """
    given = [*models.values()] if isinstance(models, Mapping) else [models]
    options = Options.read(locals(), given)
    search = models if is_search(models) else None
    named = _read_models(models, options)
    estimators = list(named.values())
    sample = read_sample(estimators if search is None else [*estimators, search], X, y, options)
    metric = read_scoring(options.scoring_for(search), estimators, sample)
    fits = CrossFit(search, sample, [metric], options)
    outcomes, failures = fits.fit_each(named, estimators[0])
    scores = {name: fits.score(each) for name, each in outcomes.items()}
    for name, score in scores.items() if search is None else ():
        require_own_rows(fits, models[name], score)
    ranked = sorted(scores, key=lambda name: -scores[name].value)
    table = _against_best([outcomes[name] for name in ranked], fits).assign(method="max-t")
    notes = failure_notes("the model {names}", failures)
    if why := obstacle_in_rows(sample):
        table = table.assign(ci_low=np.nan, ci_high=np.nan, pvalue=1.0, method=UNTESTED)
        notes.append(no_interval(why))
    table = table.reindex(range(len(named))).fillna({"pvalue": 1.0, "method": UNTESTED})
    table.insert(0, "model", pd.Series(plain_values([*ranked, *failures]), dtype=object))

    text = "The best model's score is optimistic, since it was selected."
    if not options.is_prefit:
        text += " The scores are of fits to {share:.0%} of the data."
    notes.append(Note("best-is-lucky", text, Severity.PRINTED, share=fits.training_share))
    text = (
        "Held-out scores were compared by paired t-tests, with standard errors from the influence "
        "function, simultaneous over all pairs by the single-step max-T method ({sources})."
    )
    if not options.is_prefit:
        text += " Their variances were doubled, since the folds share their data."
    notes.append(statement("max-t", text, source_of(fits), sources.HOTHORN))
    metric = fits.metrics[0]
    how = "measured on a test set" if options.is_prefit else "cross-validated"
    text = f"The {{metric}} of {{count}} models was {how}, and compared with the best"
    tested = statement("tested", text, count=len(named), metric=metric.title)
    guarantee = Guarantee("valid whichever came out best", covers_table=True)
    fields = {"hypothesis": "models", "tested": tested, "guarantee": guarantee}
    fields |= {"extras": ("score",), "is_ranked": True, "is_loss": is_loss(metric)}
    unit = f"difference from the best in {metric.title}"
    return as_summary(fits, estimators, table, unit, notes, **fields)


def _read_models(models: Any, options: Options) -> dict[Any, Any]:
    if is_search(thawed(models)) and options.is_prefit:
        raise CannotTestError("A search keeps only its winner's fit. Pass a dict of fitted models.")
    if is_search(models):
        if (listed := candidates_of(models, options.generator())) is None:
            raise CannotTestError(
                f"{type(models).__name__} does not fix its candidates beforehand, so their scores "
                "cannot be compared on the same rows. Pass a dict of models, or use score_interval."
            )
        models = listed
    if not isinstance(models, Mapping):
        raise TypeError('Pass a search, or a dict of estimators such as {"ridge": Ridge(), ...}.')
    if len(models) < 2:
        raise CannotTestError("A comparison needs two models. For one, use score_interval.")
    if options.is_prefit:
        models = {name: thawed(model) for name, model in models.items()}
    for model in models.values():
        check_estimator(model, options.is_prefit)
    if len({is_classifier(models_of(model)[0]) for model in models.values()}) > 1:
        raise CannotTestError("The models mix classifiers and regressors. Compare one kind.")
    return {
        name: model if options.is_prefit else with_refit(model) for name, model in models.items()
    }


def _against_best(models: list[list[Outcome]], fits: CrossFit) -> pd.DataFrame:
    """Test each model's score against the first, by the largest t statistic among all pairs."""
    scores = list(map(fits.score, models))
    variance, alpha = fits.variance, 1 - fits.options.confidence_level
    values = np.array([score.value for score in scores])
    totals = np.column_stack([variance.totals(score) for score in scores])
    totals = totals - totals[:, :1]
    errors = (1 if fits.options.is_prefit else INFLATION**0.5) * np.linalg.norm(totals, axis=0)
    is_normal = all(suits_delong(fits, value) for value in values)
    dfs = np.array([np.inf if is_normal else variance.df_of(x - scores[0]) for x in scores])
    # A few cases do not show how much cases differ, nor does a label on which no row disagrees.
    rarest, steps = (np.array([*map(x, models)]) for x in (fits.fewest_rows, fits.step))
    rarest, steps = np.minimum(rarest, rarest[0]), np.maximum(steps, steps[0])
    if fits.metrics[0].reads != "probabilities" and rarest.min() < FEW_CASES and not is_normal:
        dfs = np.minimum(dfs, np.maximum(rarest - 1, 1))
    errors[1:], differences = np.maximum(errors, steps)[1:], values - values[0]
    sizes = np.divide(-differences, errors, out=np.zeros(len(errors)), where=errors > 0)
    alone = np.maximum(2 * stats.t.sf(sizes, dfs), SMALLEST)
    smallest, n_pairs = _smallest_pvalues(totals, fits.random)
    # Bonferroni's bound takes over in the tail, where the draws run out.
    by_draws = (1 + np.searchsorted(smallest, alone, side="right")) / (1 + _DRAWS)
    pvalues = np.clip(np.minimum(by_draws, alone * n_pairs), alone, 1.0)
    place = int(alpha * (1 + _DRAWS)) - 1
    level = np.clip(smallest[place] if place >= 0 else 0.0, alpha / n_pairs, alpha)
    margins = errors * stats.t.isf(level / 2, dfs)
    rows = map(Row, differences, errors, dfs, differences - margins, differences + margins, pvalues)
    return pd.DataFrame({"score": values}).join(pd.DataFrame(rows))


def _smallest_pvalues(totals: Array, random: np.random.Generator) -> tuple[Array, int]:
    """Draw the smallest p-value among all pairs of equal models, sorted; and count the pairs."""
    root = np.asarray(np.linalg.qr(totals, mode="r"))
    draws = random.standard_normal((_DRAWS, len(root))) @ root
    largest, n_pairs = np.zeros(_DRAWS), 0
    tiny = 1e-10 * np.linalg.norm(root, axis=0).max()
    for first in range(1, root.shape[1]):
        errors = np.linalg.norm(root[:, :first] - root[:, [first]], axis=0)
        if len(differ := np.flatnonzero(errors > tiny)):
            sizes = np.abs(draws[:, differ] - draws[:, [first]]) / errors[differ]
            largest, n_pairs = np.maximum(largest, sizes.max(axis=1)), n_pairs + len(differ)
    return np.sort(2 * ndtr(-largest)), max(n_pairs, 1)
