"""A step of the user's own that breaks the protocol is named."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sksi

pytestmark = pytest.mark.filterwarnings("ignore::sksi.SelectiveInferenceWarning")


class Careless(sksi.BaseRemover):
    def __init__(self, flat=True):
        self.flat = flat

    def selection_interval(self, line, z):
        X, slope = line.centered()
        bracket, excess = sksi.Bracket(z), np.array([X - 2, slope])
        over = bracket.positive(excess.reshape(2, -1) if self.flat else excess).reshape(X.shape)
        return sksi.Selection(bracket.lower, bracket.upper, rows=1 - over.any(axis=1))


def test_mistakes_in_ones_own_step(blobs):
    with pytest.raises(AssertionError, match=r"Careless.* rows .*booleans"):
        sksi.check_selection_interval(Careless(), blobs)
    with pytest.raises(ValueError, match=r"\(2, 60, 3\)"):
        Careless(flat=False).fit(blobs)
    with pytest.raises(ValueError, match=r"\(60, 2\).*Transpose"):
        sksi.Bracket(0).positive(np.ones((60, 2)))
    assert_allclose(sksi.Bracket(0).positive([[1, -1], [1, 1]]), [True, False])
