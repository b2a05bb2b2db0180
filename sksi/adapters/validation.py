"""Held-out rows of a regression, and a linear model's error on them."""

import numpy as np

from ..feature_selection.linear import LinearFit
from ..numerics.jit import Array, vectorized
from ..protocol import Line


def split(line: Line, train: Array, test: Array) -> Line:
    """The line on the `train` rows, with the `test` rows as its holdout."""

    def build() -> Line:
        holdout = line.design.take_rows(test, None)
        return Line(line.design.take_rows(train, holdout))

    design = line.design.memo(("split", train.tobytes(), test.tobytes()), build).design
    fold = line.on_rows(design, train)
    fold.holdout_slope = None if line.X_slope is None else line.X_slope[test]
    return fold


def validation_error(line: Line, response: Array, fit_intercept: bool, fit: LinearFit) -> Array:
    """The sum of squared errors on the holdout, in powers of z - `fit.origin`.

    `response` is the holdout's y and its slope.
    """

    design, holdout = line.design, line.design.holdout
    assert holdout is not None

    def held_out(values: Array, seen: Array) -> Array:
        values = (values - design.means(seen) if fit_intercept else values).T
        return np.ascontiguousarray(values if holdout.weights is None else values * holdout.roots)

    return _squared_error(
        design.memo(("holdout", fit_intercept), lambda: held_out(holdout.X, design.X)),
        line.memo(("holdout", fit_intercept), lambda: held_out(response.T, line.plain_response.T)),
        fit.active,
        np.ascontiguousarray(fit.series),
        fit.origin,
    )


@vectorized
def _squared_error(
    columns: Array, response: Array, active: Array, series: Array, origin: float
) -> Array:
    n_terms, m = len(series), response.shape[1]
    residuals = np.zeros((n_terms, m))
    for row in range(m):
        residuals[0, row] = response[0, row] + origin * response[1, row]
        residuals[1, row] = response[1, row]
    for position in range(len(active)):
        column = columns[active[position]]
        for power in range(n_terms):
            for row in range(m):
                residuals[power, row] -= series[power, position] * column[row]
    # A power series is cut where it has already summed to rounding error.
    error = np.zeros(max(3, n_terms))
    for first in range(n_terms):
        for second in range(min(n_terms, len(error) - first)):
            total = 0.0
            for row in range(m):
                total += residuals[first, row] * residuals[second, row]
            error[first + second] += total
    return error
