"""The search on lines whose pieces are given outright."""

import numpy as np
import pytest
from scipy.stats import norm

from sksi.inference.answers import Statistic
from sksi.inference.regions.line_search import LineSearch
from sksi.numerics.distributions import Normal


@pytest.mark.parametrize("z", [1.8, -1.8])
@pytest.mark.parametrize("rounding", [-1, 0, 1])
def test_an_edge_within_rounding_of_the_mode_does_not_stall_the_search(z, rounding):
    edge = -z + rounding * np.spacing(abs(z))

    def oracle(offset):
        # Pieces are half a unit wide. A tie goes to the observation's side of the edge.
        cell = np.floor(2 * (offset - edge + np.copysign(1e-12, z)))
        return edge + cell / 2, edge + (cell + 1) / 2, (cell >= 0) == (z > 0)

    search = LineSearch(oracle, Statistic(z, 1.0, Normal(), np.empty((0, 0))), max_pieces=100)
    lower, upper = search.pvalue_bounds("two-sided", tol=1e-3)
    assert not search.out_of_budget
    assert lower <= 2 * norm.sf(1.8) <= upper <= lower / (1 - 1e-3)
