"""The programs whose results differ from the last release's on purpose, and why."""

_NO_STAND_IN = "Least squares no longer stands in for a gamma or Tweedie model."
_ROBUST = "Flagged rows are judged by a robust model, with each column's own tails."

#: Their numbers are those stored as ``next``.
CORRECTED = dict.fromkeys(
    ["gamma after a lasso", "gamma after RFE", "Tweedie", "Tweedie of power 1", "gamma search"],
    _NO_STAND_IN,
) | {
    "feature_importance": "It tests what a column adds to the others, and not a rise in loss.",
    "detector on many rows": _ROBUST,
    "summary, flagged rows": _ROBUST,
    "summary() of isolation forest": _ROBUST,
    "summary() of SIDBSCAN": "One cluster with noise is a detector, whose noise rows are tested.",
    "summary() of an adjusted result": "The default test has a second test.",
    "summary() of curves": "A column with interactions has its average marginal effect.",
    "summary() of a series": "One series gets the variance of autoregressive errors.",
    "summary() of CookDistanceRemover": "After a removal by y, a robust fit is tested.",
    "gamma after a remover": _NO_STAND_IN,
    "alone, wide": "Its skewed columns do not suit the test of segments.",
}
#: They raise a `CannotTestError`.
REFUSED = dict.fromkeys(
    ["gamma, sigma", "gamma, outlier", "noised y, gamma"], _NO_STAND_IN
) | dict.fromkeys(
    [
        "search with 4 groups",
        "noised grouped search, four groups",
        "noised grouped search, binomial",
    ],
    "A test that cannot use the fit's groups no longer ignores them.",
)


#: Fits of format 2 keep their own noise, and their robust variances have since got a better line.
OWN_NUMBERS = {
    ("2d9d5af", name)
    for name in ("noised y, unequal spread", "Poisson tree", "Poisson tree, noised y")
}

#: A summary makes these notes when it is shown, so a stored one has today's words.
REWORDED = {
    "To test how they differ, put a Randomizer before the clusterer. Any cut through a cloud makes "
    "its slices differ in their means.": "Clustering makes means differ even in one population. To "
    "test the differences, put a Randomizer before the clusterer."
}
