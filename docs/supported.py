"""The page of what is supported, from the rules that sksi itself follows."""

from typing import NamedTuple

from sksi.inference.plan import FALLBACKS, RECOMMENDATIONS
from sksi.inference.rules import KINDS, METHODS_FOR_X, METHODS_FOR_Y, NOISE_OF_X, NOISE_OF_Y

INTRODUCTION = """# What is supported

How `summary()` and `test()` decide, generated from the rules that they follow.
In each table the first row that applies is taken. [Method](method.md) describes the methods.

Where methods are listed in order, the next one takes over if a step has no
[exact replay](stock-estimators.md), or for the rows that are left open. A setting that none of
them can use gives a warning.
"""


class Refusal(NamedTuple):
    """A refusal that turns on the data, and so is met on the way. Its error has these `words`."""

    when: str
    words: str
    cure: str


LATE_REFUSALS = (
    Refusal(
        "No method and no fallback can follow the steps",
        "cannot be accounted for, because of",
        "Put a `Randomizer` first",
    ),
    Refusal(
        "The full model, with more candidate features than tested rows",
        "needs more rows than candidate features",
        'Use `target="selected"`',
    ),
    Refusal(
        "More features are selected than the tested rows can determine",
        "are collinear",
        "Select fewer",
    ),
    Refusal("More features are selected than there are events", "too few events", "Select fewer"),
    Refusal(
        "Too few rows or groups are held back",
        "were held back",
        "Raise `holdout`, or select fewer features",
    ),
    Refusal(
        "Groups, after flipped labels, thinned counts or rows held back from every group",
        "see part of each group",
        "Give the groups to the `Randomizer`",
    ),
    Refusal("Fewer than five groups", "too few groups", "Put them in the model as dummies"),
    Refusal(
        "Overdispersed counts that were thinned",
        "counts are overdispersed",
        'Use `Randomizer(family="rows")`',
    ),
    Refusal(
        "A hypothesis that the pipeline has no step for",
        "There is nothing to test",
        "The error names the step",
    ),
    Refusal("Subgroups of classes or survival times", "has no one mean", "Test a binary outcome"),
)


def table(title, header, rows):
    lines = [f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows]]
    return "\n".join([f"\n## {title}\n", *lines, ""])


def names(routes, separator):
    return separator.join(f'`"{route.method}"`' for route in routes)


def methods(title, rules):
    rows = [
        [rule.when, f"Refused: {rule.refusal}", ""]
        if rule.refusal
        else [rule.when, names(rule.routes, ", then "), names(rule.by_name, ", ")]
        for rule in rules
    ]
    return table(title, ["When", "Default method", "Also by name"], rows)


def noise(title, rules):
    rows = [[rule.when, "Refused: " * (rule.estimator is None) + rule.what] for rule in rules]
    return table(title, ["When", "Model of the errors"], rows)


def choices(title, heading, rules):
    return table(title, ["When", heading], [[rule.when, rule.what] for rule in rules])


def page():
    kinds = [
        [f'`"{kind.name}"`', "y" if kind.y_is_random else "X", ", ".join(kind.settings)]
        for kind in KINDS
        if kind.only_method is None
    ]
    return "".join(
        [
            INTRODUCTION,
            choices("What summary() runs", "The test", RECOMMENDATIONS),
            table("Hypotheses", ["`hypothesis`", "What is random", "Its own settings"], kinds),
            methods("The method, in a regression", METHODS_FOR_Y),
            methods("The method, for clusters and outliers", METHODS_FOR_X),
            choices("If no method can follow the steps", "In their place", FALLBACKS),
            noise("The errors, in a regression", NOISE_OF_Y),
            noise("The errors, for clusters and outliers", NOISE_OF_X),
            table(
                "What the data can still rule out",
                ["When", "The error says", "What to do"],
                map(list, LATE_REFUSALS),
            ),
        ]
    )
