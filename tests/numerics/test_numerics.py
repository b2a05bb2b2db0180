import mpmath
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from sksi.numerics import intervals
from sksi.numerics.bracket import leader, quadratic_roots, real_roots
from sksi.numerics.distributions import Normal, Studentized
from sksi.numerics.truncated import ALTERNATIVES, confidence_interval, pvalue_bounds
from tests.strategies import seeds

mpmath.mp.dps = 60
INF = np.inf
SPANS = [
    (a, a + width)
    for a in (0.0, 0.3, 2.0, 8.0, 37.0, 100.0)
    for width in (1e-10, 1e-4, 0.02, 1, INF)
]


def log_mass(law, lower, upper):
    return law.log_mass(np.array([lower]), np.array([upper]))[0]


@pytest.mark.parametrize(("lower", "upper"), [*SPANS, (-1e-10, 1e-10), (-3.0, 0.5), (-INF, INF)])
def test_normal_masses(lower, upper):
    exact = (mpmath.erfc(lower / mpmath.sqrt(2)) - mpmath.erfc(upper / mpmath.sqrt(2))) / 2
    # An absolute error in the logarithm is a relative error in the mass.
    assert abs(log_mass(Normal(), lower, upper) - mpmath.log(exact)) < 1e-9
    assert abs(log_mass(Normal(), -upper, -lower) - mpmath.log(exact)) < 1e-9


@pytest.mark.parametrize("df", [1, 2, 5, 40, 765])
def test_chi_masses(df):
    law = Studentized(dims=df)
    for lower, upper in SPANS:
        a, b = mpmath.mpf(lower) ** 2 / 2, mpmath.mpf(upper) ** 2 / 2
        if upper**2 < df:
            exact = mpmath.gammainc(df / 2, 0, b) - mpmath.gammainc(df / 2, 0, a)
        else:
            exact = mpmath.gammainc(df / 2, a) - mpmath.gammainc(df / 2, b)
        expected = mpmath.log(exact / mpmath.gamma(df / 2))
        assert abs(log_mass(law, lower, upper) - log_mass(law, 0.0, INF) - expected) < 1e-9, (
            lower,
            upper,
        )


@pytest.mark.parametrize("shift", [-300.0, -2.0, 3.0, 60.0])
def test_shifted_chi_masses(shift):
    law = Studentized(dims=4, shift=shift)
    cut = max(law.mode, 1e-3)

    def mass(a, b):
        return mpmath.quad(
            lambda x: x**3 * mpmath.exp(shift * (x - cut) - (x * x - cut**2) / 2), [a, b]
        )

    found = log_mass(law, cut, cut + 0.1) - log_mass(law, 0.9 * cut, cut)
    assert abs(found - mpmath.log(mass(cut, cut + 0.1) / mass(0.9 * cut, cut))) < 1e-9


def test_a_pvalue_a_hundred_standard_errors_out():
    region = np.array([[-INF, -99.9], [99.8, 100.05]])

    def tail(x):
        return mpmath.erfc(x / mpmath.sqrt(2))

    exact = (2 * tail(100.0) - tail(100.05)) / (tail(99.9) + tail(99.8) - tail(100.05))
    found = pvalue_bounds(Normal(), 100.0, region, intervals.EMPTY, "two-sided")
    assert_allclose(found, float(exact), rtol=1e-9)


def random_region(seed):
    random = np.random.default_rng(seed)
    region = np.sort(random.normal(scale=4, size=8)).reshape(4, 2)
    return region, random.uniform(*region[random.integers(4)])


@given(seeds, st.sampled_from(ALTERNATIVES))
def test_bounds_hold_however_the_unexplored_part_turns_out(seed, alternative):
    region, z = random_region(seed)
    own = (region[:, 0] < z) & (z < region[:, 1])
    lower, upper = pvalue_bounds(Normal(), z, region[own], region[~own], alternative)
    for kept in (own, own | (np.arange(4) % 2 == 0), own | True):
        pvalue = pvalue_bounds(Normal(), z, region[kept], intervals.EMPTY, alternative)[1]
        assert lower - 1e-12 <= pvalue <= upper + 1e-12


@given(seeds, st.sampled_from(ALTERNATIVES))
def test_an_interval_is_the_hull_of_the_accepted_means(seed, alternative):
    region, z = random_region(seed)
    lower, upper = confidence_interval(Normal(), z, region, intervals.EMPTY, alternative, 0.9)

    def pvalue(mean):
        return pvalue_bounds(Normal(shift=mean), z, region, intervals.EMPTY, alternative)[1]

    assert all(pvalue(m) < 0.1 for m in np.linspace(-20, 20, 81) if not lower <= m <= upper)
    assert_allclose([pvalue(end) for end in (lower, upper) if np.isfinite(end)], 0.1, rtol=1e-6)
    assert alternative != "two-sided" or lower <= z <= upper


def test_without_truncation_the_interval_is_the_usual_one():
    found = confidence_interval(
        Normal(), 1.0, intervals.WHOLE_LINE, intervals.EMPTY, "two-sided", 0.95
    )
    assert_allclose(found, stats.norm(1.0).interval(0.95))


def test_quadratic_roots_do_not_cancel_or_overflow():
    assert_allclose(quadratic_roots(1.0, -1e9, 1.0), [1e-9, 1e9], rtol=1e-15)
    assert_allclose(quadratic_roots(2e200, -3e200, 1e200), [1, 2], rtol=1e-15)
    assert quadratic_roots(1.0, 0.0, 1.0) == (INF, INF)


@given(seeds)
def test_real_roots(seed):
    random = np.random.default_rng(seed)
    roots = np.sort(random.normal(size=4) * 10.0 ** random.integers(-2, 4, size=4))
    assert_allclose(real_roots(np.poly(roots)[::-1].copy(), 1e12), roots, rtol=1e-7)


@given(seeds)
def test_the_leader_among_sums_of_ratios(seed):
    random = np.random.default_rng(seed)
    top = random.normal(size=(3, 4, 3))
    start, slope = random.normal(size=(2, 3, 4, 5))
    bottom = np.stack([(start**2).sum(-1), 2 * (start * slope).sum(-1), (slope**2).sum(-1)], -1)

    def best(z):
        return ((top @ [1, z, z * z]) / (bottom @ [1, z, z * z])).sum(axis=1).argmax()

    winner, lower, upper = leader(top, bottom, 0.2, -INF, INF)
    inside = np.linspace(max(lower, -50), min(upper, 50), 40)[1:-1]
    assert {best(z) for z in inside} == {winner}
    assert all(best(z) != winner for z in (lower - 1e-6, upper + 1e-6) if abs(z) < 1e3)
