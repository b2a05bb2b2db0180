"""The Monte Carlo route: find each region by fitting the user's own estimator again."""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np

from ...exceptions import NotExactError
from ...numerics.jit import Array
from ..event import Event
from ..note import Note, Weight
from ..observed import Observed
from ..statistic import Statistic
from .along_line import LineRoute, Test
from .base import Row
from .refits import Refitter
from .rows import sampled_row


class MonteCarloRoute(LineRoute):
    """Works for any estimator that gives the same result when it is fitted twice.

    Attributes
    ----------
    spread : callable or None
        Stands in for `probe`, when there are fewer rows than workers.
    """

    method = "monte-carlo"
    spread: Callable[[Test, Array], Array] | None = None

    def _observe(self) -> Observed:
        self._refitter = Refitter(self.data)
        self.holds_scale = self._refitter.holds_scale
        return self._refitter.observe(self.kind.needs_removed_rows)

    def probe(self, test: Test, offsets: Array) -> Array:
        """Which refits at these offsets keep the selection."""
        statistic, event = self.hypotheses[test[0]].tests[test[1]]()
        line = self.data.line(self.root, statistic.slope)
        return np.array([self._refitter.keeps(line, event, z) for z in offsets], dtype=bool)

    def _row(self, test: Test, statistic: Statistic, event: Event) -> Row:
        # Seeded by what is tested, so that a row does not depend on the others or on the workers.
        keys = self.hypotheses[test[0]].keys.values()
        identity = zlib.crc32(str([str(key) for key in keys]).encode())
        assert isinstance(self.settings.random_state, int)
        seed = [self.settings.random_state, identity, test[1]]
        return sampled_row(statistic, partial(self.spread or self.probe, test), self.settings, seed)

    def notes(self, rows: list[Row], obstacle: NotExactError | None) -> list[Note]:
        cause = f", because of {obstacle}" if obstacle else ""
        text = (
            f"Monte Carlo is used{cause}. It made {sum(row.cost for row in rows)} refits. "
            "pvalue_lower and pvalue lie two standard errors either side of its estimate, "
            "and mc_error is the distance between them."
        )
        return [Note(text, Weight.PRINTED)]
