"""What the kinds that test a regression share."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ....data.forms import UNCHANGED, form_of
from ....numerics.jit import Array
from ....results.notes import Note, Severity, Shown, statement
from ....results.result import Scale
from ...core.answers import Answers
from ...core.event import Event
from ...core.hypothesis import Conditioning, Kind
from ...core.lookup import chosen_features
from ...core.noise import NoiseModel, Subject
from ...core.settings import Settings
from ...core.statistic import Contrast
from ..baselines import high_rows
from ..checks import failed_checks
from ..data import RegressionData
from ..event import column_keys
from ..full_model import FullModelData
from ..hybrid import Hybrid
from ..least_squares import LeastSquares
from ..notes import few_df_notes, lost_effect_notes, other_models, response_shape_notes, step_notes
from ..observed import ObservedRegression
from ..terms import Block, stem_of


class RegressionKind(Kind):
    """A question about the mean of a random y."""

    y_is_random = True
    observed_type = ObservedRegression
    observed: ObservedRegression
    needs = "a regressor or a classifier as the last step"

    def __init__(self, observed: ObservedRegression, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._event, self._model = observed.whole_selection(), LeastSquares.of(observed)

    @staticmethod
    def applies(data: RegressionData) -> bool:
        return data.subgroups is None

    @staticmethod
    def conditioning(observed: ObservedRegression, settings: Settings) -> Conditioning:
        is_hybrid = settings.conditioning == "hybrid"
        return Hybrid(observed, settings) if is_hybrid else Conditioning(settings)

    @property
    def joint_blocks(self) -> dict[Any, Block]:
        """The terms that are each tested as a whole, whether or not the fit selected them."""
        return {}

    def single_combinations(self) -> Array:
        """Return a row of loadings on the coefficients for each effect that is tested alone."""
        return np.empty((0, len(self._model.loadings)))

    def _asked_positions(self) -> list[int]:
        """The columns that ``features`` names, or else all that the fit selected."""
        if self.chosen.features is None:
            return self.observed.reported
        return chosen_features(self.chosen.features, self.observed.line.columns, self.observed.data)

    def _tested_model(self) -> Note:
        """The clause for a table of a model's coefficients or terms."""
        data = self.observed.data
        others = ", ".join(other_models(data))
        text = "A linear" + " ({family})" * (not data.is_linear) + " model"
        text += " of {response}" * bool(data.transformations)
        text += ", not the {others}," * bool(others) + " was tested on {which} features"
        which = "all the candidate" if data.wants_full_model else "the selected"
        response = "y"
        for each in data.transformations:
            response = f"{getattr(each, '__name__', type(each).__name__)}({response})"
        values = {"family": data.model.title, "others": others, "which": which}
        return statement("tested", text, response=response, **values)

    def _scale_with(self, baselines: dict[int, list[Any]], names: dict[int, Any]) -> Scale:
        """Return how to read the coefficients of some columns, whose rows have these `names`."""
        model, line = self.observed.model, self.observed.line
        terms, steps = line.columns.term_labels, []
        for j, name in names.items() if model.ratio else ():
            spread = float(np.std(line.X[:, j]) / abs(self._scale(j)))
            if spread > 0 and not 1 <= spread < 10 and not high_rows(line.X[:, [j]])[1].all():
                steps.append((name, 10.0 ** np.floor(np.log10(spread))))
        is_made = line.columns.sources < 0
        return Scale(
            model.ratio,
            tuple(model.classes),
            tuple((name, baselines[j]) for j, name in names.items() if j in baselines),
            steps=tuple((name, float(step)) for name, step in steps),
            categories=tuple(
                (name, terms[j] if is_made[j] else stem_of([name, *baselines[j]]))
                for j, name in names.items()
                if j in baselines
            ),
            forms=self._forms(names),
        )

    def _forms(self, names: dict[int, Any]) -> tuple[tuple[Any, str], ...]:
        """Say what each of these columns is, where its name would mislead."""
        X, line = self.observed.data.record.X, self.observed.line
        forms = ((name, form_of(X, line.design, j, self._scale(j))) for j, name in names.items())
        return tuple((name, form) for name, form in forms if form != UNCHANGED)

    def sizes(self) -> dict[str, int]:
        data, sizes = (
            self.observed.data,
            {"rows": int(np.count_nonzero(self.observed.model.row_weights))},
        )
        sizes |= self.observed.model.sizes
        return (
            sizes | {"features": self.observed.design.svd(self.observed.fit_intercept)[1].shape[1]}
            if isinstance(data, FullModelData)
            else sizes
        )

    def _event_for(self, positions: list[int], term: frozenset[int] = frozenset()) -> Event:
        """The full model is the same whichever other features are selected."""
        if self.chosen.target != "full":
            return self._event
        needed = tuple(column_keys(self.observed.line)[j] for j in positions)
        return replace(self._event, needed=needed, term=term)

    def _scale(self, position: int) -> float:
        """What turns a column's coefficient into that in the ``units`` that were asked for."""
        scale = self.observed.line.columns.scales[position]
        is_of_model = self.chosen.units == "model" or np.isnan(scale)
        return float(self.observed.model_scales[position] if is_of_model else scale)

    @cached_property
    def _centered_response(self) -> Array:
        """It changes nothing but the rounding of a contrast, if y has a large offset."""
        return np.asarray(self._model.response - np.nanmean(self._model.response))

    def _contrast(self, weights: Array, may_pool: bool = False) -> Contrast:
        y, imbalance = self._model.response, np.abs(weights.sum(axis=0)).max()
        if self.observed.fit_intercept and imbalance <= 1e-9 * np.abs(weights).sum():
            y = self._centered_response
        noise = self.noise.pooled if may_pool else self.noise.around
        return Contrast.of_vector(y, weights, noise(weights, ~np.isnan(y)))

    def notes(self) -> list[Note]:
        text = "Each coefficient is that in the model with all the candidate features."
        return [
            *self.observed.model.notes(),
            *[Note("full-model", text, Severity.PRINTED, Shown.IN_TEST)]
            * (self.chosen.target == "full"),
        ]

    def failed_checks(self) -> list[Note]:
        of_features = self.subject is Subject.COEFFICIENTS and self.observed.data.subgroups is None
        return failed_checks(self.observed, self.chosen) if of_features else []

    def assumption_notes(self) -> list[Note]:
        return response_shape_notes(self.observed.data) if self.observed.data.is_linear else []

    def step_notes(self, holds_scale: bool | None) -> list[Note]:
        return step_notes(self.observed.data)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        lost = lost_effect_notes(self.observed.data, self.chosen, names, answers)
        return [*lost, *few_df_notes(self.chosen, names, answers)]
