"""Counts in three windows, and the signs of a bend."""

import numpy as np
import pytest
from scipy.stats import binom

from sksi.inference.clustering.valleys.density import Valley, bend, count_valley, crossing_pvalue

WINDOWS = np.array([[-1.0, -0.7], [-0.3, 0.3], [0.7, 1.0]])


def test_the_pvalue_is_the_emptier_flanks_binomial_mid_p():
    flanks, middles = np.array([[30], [50]]), np.array([[10], [10]])
    valley = Valley.of(flanks, middles, 0.4 * (flanks + middles))
    tail = binom(40, 0.4)
    assert valley.pvalue == pytest.approx(tail.cdf(9) + tail.pmf(10) / 2)
    assert valley.depth == pytest.approx(1 - (10 / 0.4) / (30 / 0.6))


def test_a_valley_must_show_within_batches():
    sides = np.arange(1000) % 2
    Z = np.random.default_rng(0).normal(5 * sides)[:, None]
    assert count_valley(Z, sides, 0 * sides, 0.05).pvalue < 1e-10
    assert count_valley(Z, sides, sides, 0.05).pvalue > 0.5


def test_an_arc_is_bent_and_no_thinner_where_its_projection_dips():
    random = np.random.default_rng(0)
    angles = random.uniform(0, np.pi, 2000)
    arc = np.c_[np.cos(angles), np.sin(angles)] + 0.05 * random.normal(size=(2000, 2))
    assert count_valley(arc, 1 * (arc[:, 0] > 0), np.zeros(2000, int), 0.05).pvalue < 1e-6
    assert bend(arc, arc[:, 0], WINDOWS)[0] == 1
    assert crossing_pvalue(arc, arc[:, 0], WINDOWS) > 0.05
    thinned = arc[(np.abs(arc[:, 0]) > 0.35) | (random.random(2000) < 0.15)]
    assert crossing_pvalue(thinned, thinned[:, 0], WINDOWS) < 0.01


def test_two_blobs_are_straight():
    Z = np.random.default_rng(0).normal(0, 0.35, (2000, 2))
    Z[:, 0] += np.resize([-0.85, 0.85], 2000)
    assert bend(Z, Z[:, 0], WINDOWS)[0] == 0
