"""Is a selected feature's coefficient zero?"""

from functools import partial

from ...roles import Role
from ..data import FittedData
from ..event import Event
from ..noise import Subject
from ..statistic import Statistic
from .base import Hypothesis, MeanHypothesis
from .lookup import chosen_features
from .regression import RegressionKind


class Coefficient(RegressionKind):
    name = "coefficient"
    subject = Subject.COEFFICIENTS
    if_empty = "No feature was selected, so there is nothing to test."
    settings = ("features",)
    keys = ("feature",)

    @staticmethod
    def is_default(data: FittedData) -> bool:
        return data.y_is_random and (Role.PREDICTOR in data.roles or not data.flags_rows)

    def hypotheses(self) -> list[Hypothesis]:
        columns, data = self.observed.line.columns, self.observed.data
        positions = chosen_features(self.chosen.features, columns.labels, columns.sources, data)
        if positions and not self._model.is_determined.all():
            raise self._collinear()
        return [
            MeanHypothesis({"feature": columns.labels[j]}, partial(self._build, j))
            for j in positions
        ]

    def _build(self, position: int) -> tuple[Statistic, Event]:
        return self._contrast(self._model.weights([position])).combination(), self._event

    def _collinear(self) -> ValueError:
        line, intercept = self.observed.line, self.observed.fit_intercept
        tangled = line.columns.labels[~self._model.is_determined].tolist()
        shown = f"{tangled[:30]}{' and more' * (len(tangled) > 30)}"
        return ValueError(
            f"The selected features {shown} are collinear{' with the intercept or' * intercept} "
            f"among themselves on the {len(line.rows)} kept rows, so their coefficients are not "
            "determined. Drop duplicate and constant columns, use OneHotEncoder(drop='first'), or "
            "select fewer features than rows."
        )
