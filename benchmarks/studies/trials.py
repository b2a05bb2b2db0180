"""One simulated data set: fit, pick one hypothesis, and test it in several ways."""

from itertools import combinations

import numpy as np
from scipy.stats import norm
from sklearn.base import clone

import sksi

LEVEL = 0.05
INTERVAL = {"interval": {"conditioning": "interval"}}
HYPOTHESIS = {"hypothesis": {"conditioning": "hypothesis"}}


def fit(estimator, *data):
    try:
        return clone(estimator).fit(*data)
    except ValueError:  # Every row or feature was removed.
        return None


def one_row(fitted, pick, **settings):
    """Unless the `settings` say otherwise, it is the conditional test alone."""
    settings = {"conditioning": "selection", **settings}
    test = sksi.SelectiveTest(progress=False, random_state=pick, **settings)
    frame = test.run_one(fitted, pick).to_frame()
    return frame.iloc[0] if len(frame) else None


def rejections(estimator, data, random, variants=None, choose=None, outputs=None, **settings):
    """Whether each variant of the test rejects.

    `choose(fitted)` gives settings that narrow the hypotheses, or None. `outputs` is the log of
    the number of possible selections, for Bonferroni's correction.
    """
    fitted = fit(estimator, *data)
    narrowed = None if fitted is None else choose(fitted) if choose else {}
    if narrowed is None:
        return None
    pick, settings = int(random.integers(2**31)), {"alpha": LEVEL, **settings, **narrowed}
    if (row := one_row(fitted, pick, **settings)) is None:
        return None
    outcome = {"sksi": row.pvalue <= LEVEL}
    for name, changes in (variants or {}).items():
        outcome[name] = one_row(fitted, pick, **settings | changes).pvalue <= LEVEL
    outcome["naive"] = row.pvalue_naive <= LEVEL
    if outputs:
        log_naive = np.log(2) + norm.logsf(abs(row.estimate) / row.std_error)
        outcome["Bonferroni"] = log_naive + outputs <= np.log(LEVEL)
    return outcome


def winner(fitted):
    return getattr(fitted, "best_estimator_", fitted)


def true_features(n_true):
    def choose(fitted):
        selected = np.flatnonzero(winner(fitted).support_[:n_true])
        return {"features": selected} if len(selected) else None

    return choose


def true_differences(fitted, means):
    """The true difference for each pair of clusters and selected feature."""
    labels = fitted.labels_
    return {
        (a, b, j): means[labels == a, j].mean() - means[labels == b, j].mean()
        for a, b in combinations(np.unique(labels[labels >= 0]), 2)
        for j in np.flatnonzero(fitted.support_)
    }


def differences(means, random, wanted):
    """Choose among the differences whose true value is `wanted`."""

    def choose(fitted):
        keys = [key for key, truth in true_differences(fitted, means).items() if wanted(truth)]
        if not keys:
            return None
        a, b, j = keys[random.integers(len(keys))]
        return {"clusters": [(a, b)], "features": [j]}

    return choose


def is_null(truth):
    return abs(truth) < 1e-9


def is_real(truth):
    return abs(truth) > 1


def coverage(estimator, data, means, random, **settings):
    """Whether 95% intervals hold the truth, and their lengths in naive lengths."""
    fitted, pick = fit(estimator, *data), int(random.integers(2**31))
    rows = {
        name: fitted and one_row(fitted, pick, confidence_level=0.95, **settings, **changes)
        for name, changes in {"sksi": {}, **INTERVAL}.items()
    }
    if (row := rows["sksi"]) is None:
        return None
    if len(data) == 1:
        truth = true_differences(fitted, means)[row.cluster_a, row.cluster_b, row.feature]
    else:
        filling, kept = fitted["impute"].filling_, fitted.inlier_mask_
        filled = means if filling is None else filling.apply(means)
        slopes = np.linalg.lstsq(data[0][kept][:, fitted.support_], filled[kept])[0]
        truth = slopes[fitted.support_[: row.feature].sum()]
    half = norm.ppf(0.975) * row.std_error
    outcome = {name: r.ci_low <= truth <= r.ci_high for name, r in rows.items()}
    outcome["naive"] = abs(row.estimate - truth) <= half
    return outcome | {
        f"{name} length": (r.ci_high - r.ci_low) / half / 2 for name, r in rows.items()
    }
