"""Gaussian data fission (Leiner et al., 2025): condition on all that the steps saw.

If they saw the statistic z with a Randomizer's noise, as u, then z given u is normal, and
independent of whatever they chose. So this route needs nothing of the steps.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from ...exceptions import NotExactError
from ...numerics.distributions import null_distribution
from ...numerics.jit import Array
from ...results import sources
from ...results.result import SMALLEST, Note, Severity, obstacle_notes, statement
from ..answers import Answers, Remark, Row, Statistic, row_given
from ..data import Event, Observed
from ..settings import Settings
from .line_route import LineRoute, Test

FISSION = statement(
    "fission",
    "Tests used only the information that the selection had not seen (data fission; {sources}).",
    sources.LEINER,
)


class ThinningRoute(LineRoute):
    """Tests each statistic given its noised value."""

    holds_scale = None

    def _observe(self) -> Observed:
        return self.kind.observed_type.as_recorded(self.data)

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        law = statistic.distribution
        if not law.dims and law.reach == np.inf:
            information = (law.blur or np.inf) ** -2
            numbers = statistic.estimate, statistic.std_error, law.offset * information, information
            estimate, error, score, information = np.array(numbers)[:, None]
            thinned = Thinned(estimate, error, score, information, law.residual_df)
            return thinned.answers(np.zeros(1), self.settings).row(0)
        if not law.blur:
            return row_given(statistic, self.settings)
        # A length or a bounded statistic has no closed form, and gets a region of one point.
        half = 1e-6 * law.blur
        return row_given(statistic, self.settings, statistic.z + np.array([[-half, half]]))

    def notes(self, answers: Answers, obstacle: NotExactError | None) -> list[Note]:
        return [FISSION, *obstacle_notes("Thinning is used", obstacle, Severity.BACKGROUND)]


class Thinned(NamedTuple):
    """Estimates that the selection saw as z + `score` / `information`, in standard errors.

    `information` is the reciprocal variance of that noise. Then z - `score` is independent of the
    selection, with the variance 1 + `information`. `df` is that of an estimated standard error.
    """

    estimate: Array
    std_error: Array
    score: Array
    information: Array
    df: float = np.inf

    @property
    def z(self) -> Array:
        return self.estimate / np.where(self.std_error > 0, self.std_error, np.inf)

    def take(self, rows: Array) -> "Thinned":
        estimate, std_error, score, information = (column[rows] for column in self[:4])
        return Thinned(estimate, std_error, score, information, self.df)

    def answers(self, positions: Array, settings: Settings) -> Answers:
        """The rows of the table, all at once."""
        alternative, varies = settings.alternative, self.std_error > 0
        low, high = self.intervals(alternative, settings.confidence_level)
        pvalues, units = np.clip(self.pvalues(alternative), SMALLEST, 1.0), self.std_error + ~varies
        naive = self._replace(score=np.zeros(len(units)), information=np.zeros(len(units)))
        law, errors = null_distribution(0.0, 0, self.df), self.std_error
        rows = Answers.of(positions, estimate=self.estimate, std_error=errors, distribution=law)
        return rows.changed(~varies, remarks=Remark.CONSTANT).changed(
            varies,
            pvalue_naive=naive.pvalues(alternative),
            pvalue_lower=pvalues,
            pvalue=pvalues,
            ci_low=low * units,
            ci_high=high * units,
            estimate_adjusted=(self.z - self.score) * units,
            df=self.df,
        )

    def _cdf(self, x: Array) -> Array:
        return ndtr(x) if self.df == np.inf else stdtr(self.df, x)

    def pvalues(self, alternative: str, shift: Array | float = 0.0) -> Array:
        sd, distance = np.sqrt(1 + self.information), self.z - shift
        held_out = (distance - self.score) / sd
        below, above = self._cdf(held_out), self._cdf(-held_out)
        if alternative == "two-sided":  # The other tail begins at z's mirror image.
            mirrored = held_out - 2 * distance * sd
            return np.where(distance > 0, above + self._cdf(mirrored), below + self._cdf(-mirrored))
        return {"less": below, "greater": above}.get(alternative, 2 * np.minimum(below, above))

    def intervals(self, alternative: str, level: float | None) -> tuple[Array, Array]:
        """The shifts that the test accepts, in standard errors. Without a `level`, all."""
        unbounded = np.full(len(self.z), np.inf)
        if level is None:
            return -unbounded, unbounded
        size = (1 - level) / (1 if alternative in ("less", "greater") else 2)
        quantile = -(ndtri(size) if self.df == np.inf else stdtrit(self.df, size))
        center, reach = self.z - self.score, quantile * np.sqrt(1 + self.information)
        if alternative == "two-sided":
            farthest = np.abs(self.score) + reach
            return self._end(-farthest, 1 - level), self._end(farthest, 1 - level)
        return (
            -unbounded if alternative == "less" else center - reach,
            unbounded if alternative == "greater" else center + reach,
        )

    def _end(self, rejected: Array, size: float) -> Array:
        """By bisection: the two-sided p-value is 1 at z, and falls to either side."""
        accepted, z = np.zeros(len(rejected)), self.z
        for _ in range(45):
            middle = (accepted + rejected) / 2
            holds = self.pvalues("two-sided", z + middle) >= size
            accepted = np.where(holds, middle, accepted)
            rejected = np.where(holds, rejected, middle)
        return z + rejected
