"""Linear programs with few equations. SciPy's solver would spend most of its time setting up."""

import numpy as np

from .jit import Array, compiled

_SMALL = 1e-9


@compiled
def _pivot(tableau: Array, basis: Array, row: int, column: int) -> None:
    chosen, divisor = tableau[row], tableau[row, column]
    for entry in range(len(chosen)):
        chosen[entry] /= divisor
    for other in range(len(tableau)):
        target, factor = tableau[other], tableau[other, column]
        if other != row and factor != 0.0:
            for entry in range(len(chosen)):
                target[entry] -= factor * chosen[entry]
    basis[row] = column


@compiled
def _minimize(tableau: Array, basis: Array, costs: int) -> None:
    """Pivot until the reduced costs in row `costs` are not negative, or it has taken too long."""
    m, n = len(basis), tableau.shape[1] - 1
    for _ in range(50 * m):
        column = int(np.argmin(tableau[costs, :n]))
        row, least = -1, np.inf
        for candidate in range(m):
            entry = tableau[candidate, column]
            if entry > _SMALL and tableau[candidate, n] / entry < least:
                row, least = candidate, tableau[candidate, n] / entry
        if row < 0 or tableau[costs, column] > -_SMALL:
            return
        _pivot(tableau, basis, row, column)


@compiled
def _solution(tableau: Array, basis: Array) -> Array:
    x = np.zeros(tableau.shape[1] - 1)
    for row in range(len(basis)):
        if basis[row] >= 0:
            x[basis[row]] = max(tableau[row, -1], 0.0)
    return x


@compiled
def extremes(A: Array, b: Array, c: Array) -> tuple[Array, Array]:
    """The x ≥ 0 with A @ x = b ≥ 0 that make c @ x least and greatest.

    The caller must check the equations: where they have no solution, these are merely the last try.
    """
    m, n = A.shape
    tableau, basis = np.zeros((m + 2, n + 1)), np.full(m, -1)
    for row in range(m):
        for column in range(n + 1):
            tableau[row, column] = A[row, column] if column < n else b[row]
            tableau[m + 1, column] -= tableau[row, column]
    for column in range(n):
        tableau[m, column] = c[column]
    _minimize(tableau, basis, m + 1)
    for row in range(m):  # An equation without a variable yet must not be broken later.
        column = int(np.argmax(np.abs(tableau[row, :n])))
        if basis[row] < 0 and abs(tableau[row, column]) > _SMALL:
            _pivot(tableau, basis, row, column)
    _minimize(tableau, basis, m)
    least = _solution(tableau, basis)
    for column in range(n + 1):
        tableau[m, column] = -tableau[m, column]
    _minimize(tableau, basis, m)
    return least, _solution(tableau, basis)
