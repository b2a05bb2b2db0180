"""The questions about a regression: its coefficients, its terms, and the rows that it removed."""

from dataclasses import replace
from functools import cached_property, partial
from itertools import combinations
from typing import Any, ClassVar

import numpy as np
from scipy.stats import rankdata
from sklearn.linear_model import LinearRegression
from sklearn.preprocessing import StandardScaler

from ...data import tables
from ...data.columns import SCALERS
from ...data.design import center
from ...design.terms import MOST_LEVELS, UNCHANGED, Block, Level, stem_of
from ...diagnostics.columns import refuse_lost_powers
from ...diagnostics.sensitivity import SensitivityAnalysis, Verdict, sensitivity_notes
from ...exceptions import CannotTestError, OnlyInFullModel
from ...numerics.jit import Array
from ...results.result import SMALLEST, Names, Note, Scale, Severity, Shown, statement
from ..answers import Answers, Contrast, Statistic
from ..data import Event
from ..hypothesis import Hypothesis, Kind, MeanHypothesis, chosen_features, chosen_samples
from ..noise import Noise, NoiseModel, Subject
from ..settings import Settings
from . import notes as model_notes
from .data import FullModelData, RegressionData, refuse_another_model
from .families import Gaussian
from .hybrid import Hybrid
from .model import CHECKED_ROWS, LeastSquares, ObservedRegression, column_keys, working_model
from .variances import contrast_rank, is_rough, kind_of_variance

#: A finding is tested again on at most so many rows, which errs on the safe side.
_MOST_RETESTED = 200_000


class RegressionKind(Kind):
    """A question about the mean of a random y."""

    y_is_random = True
    observed_type = ObservedRegression
    observed: ObservedRegression
    needs = "a regressor or a classifier as the last step"

    def __init__(self, observed: ObservedRegression, noise: NoiseModel, settings: Settings) -> None:
        super().__init__(observed, noise, settings)
        self._event, self.fit = observed.whole_selection(), LeastSquares.of(observed)

    @staticmethod
    def applies(data: RegressionData) -> bool:
        return data.subgroups is None

    @staticmethod
    def conditioning(observed: ObservedRegression, settings: Settings) -> Hybrid | None:
        return Hybrid(observed, settings) if settings.conditioning == "hybrid" else None

    def sizes(self) -> dict[str, int]:
        data, model = self.observed.data, self.observed.model
        sizes = {"observations": int(np.count_nonzero(model.row_weights)), **model.sizes}
        if self.subject is Subject.ROWS:
            return sizes | {"observations": data.n_rows}
        if self.observed.line.filling:
            given = {"with an observed response": sizes["observations"]}
            sizes |= {"observations": len(self.observed.line.rows)} | given
        if isinstance(data, FullModelData):
            sizes["features"] = self.observed.design.svd(data.fit_intercept)[1].shape[1]
        elif data.full_design and data.may_select_by_y:
            sizes["candidate features"] = len(data.full_design.columns.ids)
        return sizes

    @cached_property
    def _centered_response(self) -> Array:
        """It changes nothing but the rounding of a contrast, if y has a large offset."""
        return np.asarray(self.fit.response - np.nanmean(self.fit.response))

    def _contrast(self, weights: Array, may_pool: bool = False) -> Contrast:
        y, imbalance = self.fit.response, np.abs(weights.sum(axis=0)).max()
        if self.observed.fit_intercept and imbalance <= 1e-9 * np.abs(weights).sum():
            y = self._centered_response
        noise = self.noise.pooled if may_pool else self.noise.around
        return Contrast.of_vector(y, weights, noise(weights, ~np.isnan(y)))

    def noise_around(self, weights: Array) -> Noise:
        return self.noise.around(weights, ~np.isnan(self.fit.response))

    def notes(self) -> list[Note]:
        text = "Each coefficient is that in the model with all the candidate features."
        notes = self.observed.model.notes()
        if self.chosen.target == "full":
            notes.append(Note("full-model", text, Severity.PRINTED, Shown.IN_TEST))
        return notes

    def step_notes(self, holds_scale: bool | None) -> list[Note]:
        return model_notes.step_notes(self.observed.data)


class ModelKind(RegressionKind):
    """A question about the coefficients of the tested model."""

    subject = Subject.COEFFICIENTS
    if_empty = "No feature was selected, so there is nothing to test."
    settings: ClassVar[tuple[str, ...]] = ("features", "units", "target")
    keys: tuple[str, ...] = ("feature",)

    def __init__(self, observed: ObservedRegression, noise: NoiseModel, settings: Settings) -> None:
        refuse_another_model(observed.data, of_objective=False)
        super().__init__(observed, noise, settings)
        self._labels, self._failed = observed.line.columns.labels.tolist(), list[Any]()

    @property
    def joint_blocks(self) -> dict[Any, Block]:
        """The terms that are each tested as a whole, whether or not the fit selected them."""
        return {}

    def single_combinations(self) -> Array:
        """Return a row of loadings on the coefficients for each effect that is tested alone."""
        return np.empty((0, len(self.fit.loadings)))

    def _asked_positions(self) -> list[int]:
        """The columns that ``features`` names, or else all that the fit selected."""
        if self.chosen.features is None:
            return self.observed.reported
        return chosen_features(self.chosen.features, self.observed.line.columns, self.observed.data)

    def tested(self) -> Note:
        data = self.observed.data
        others = ", ".join(model_notes.other_models(data))
        is_plain = all(type(step) is LinearRegression for step in data.last_steps)
        text = ("A" if is_plain else "An unpenalised") + " {family} regression"
        if data.transformations:
            text += " of {response}"
        text += ", not the {others}, was" if others else " was"
        text += " fitted to {which} features"
        family = "linear" if type(data.model) is Gaussian else data.model.title
        which = "all the candidate" if data.wants_full_model else "the selected"
        response = "y"
        for each in data.transformations:
            response = f"{getattr(each, '__name__', type(each).__name__)}({response})"
        values = {"family": family, "others": others, "which": which}
        return statement("tested", text, response=response, **values)

    def _scale_with(self, baselines: dict[int, list[Any]], names: dict[int, Any]) -> Scale:
        """Return how to read the coefficients of some columns, whose rows have these `names`."""
        model, line = self.observed.model, self.observed.line
        terms, steps = line.columns.term_labels, []
        for j, name in names.items() if model.ratio else ():
            sd = float(np.std(line.X[:, j]) / abs(self._scale(j)))
            if sd > 0 and not 1 <= sd < 10 and not self.observed.terms.is_dummy[j]:
                steps.append((name, 10.0 ** np.floor(np.log10(sd))))
        is_made = line.columns.sources < 0
        levels = [(j, name, baselines[j]) for j, name in names.items() if j in baselines]
        categories = [(x, terms[j] if is_made[j] else stem_of([x, *own])) for j, x, own in levels]
        return Scale(
            model.ratio,
            tuple(model.classes),
            tuple((name, own) for _, name, own in levels),
            steps=tuple((name, float(step)) for name, step in steps),
            categories=tuple(categories),
            forms=self._forms(names),
        )

    def _forms(self, names: dict[int, Any]) -> tuple[tuple[Any, str], ...]:
        """Say what each of these columns is, where its name would mislead."""
        forms = ((name, self.observed.terms.form(j, self._scale(j))) for j, name in names.items())
        return tuple((name, form) for name, form in forms if form != UNCHANGED)

    def _event_for(self, positions: list[int], term: frozenset[int] = frozenset()) -> Event:
        """The full model is the same whichever other features are selected."""
        if self.chosen.target != "full":
            return self._event
        needed = tuple(column_keys(self.observed.line)[j] for j in positions)
        return replace(self._event, needed=needed, term=term)

    def _scale(self, position: int) -> float:
        """What turns a column's coefficient into that in the ``units`` that were asked for."""
        if self.chosen.units == "model" or np.isnan(self.observed.terms.scales[position]):
            return float(self.observed.model_scales[position])
        return float(self.observed.terms.scales[position])

    def checked(self, answers: Answers) -> tuple[Answers, list[Note]]:
        """A finding stands only if it passes each sensitivity analysis.

        Otherwise it gets that test's p-value, and an interval that covers both.
        """
        observed, level = self.observed, 1 - (self.chosen.confidence_level or 0.95)
        if not len(observed.line.columns.ids):
            return answers, []
        refuse_lost_powers(working_model(observed, 0))
        candidates = observed.data.full_design or observed.design
        most, failed = max(len(candidates.columns.ids), len(self.listed)), []
        is_pointwise, weakened = self.chosen.method != "simultaneous", []
        for row in () if self.chosen.gives_noise else np.flatnonzero(answers.pvalue <= level):
            hypothesis = self.listed[answers.position[row]]
            # The second p-value pays for the choice among candidates as the row's own did.
            factor = answers.pvalue[row] / max(answers.pvalue_naive[row], SMALLEST)
            factor = float(np.clip(factor, 1, most))
            verdict = self._weakest_analysis(hypothesis, level / factor, len(answers.pvalue))
            if verdict is None:
                continue
            self.retested[answers.position[row]] = min(factor * verdict.pvalue, 1.0)
            shown = max(answers.pvalue[row], 0.001 / len(answers.pvalue))  # Less changes no table.
            if is_pointwise and shown < factor * verdict.pvalue <= level:
                weakened.append((hypothesis.keys["feature"], verdict))
            if verdict.pvalue > level / factor:
                weaker = self.retested[answers.position[row]], verdict.low, verdict.high
                is_row = np.arange(len(answers.pvalue)) == row
                answers = answers.weakened(*(np.where(is_row, x, np.nan) for x in weaker))
                failed.append((hypothesis.keys["feature"], verdict))
        self._failed = [name for name, _ in failed]
        return answers, sensitivity_notes(failed) + sensitivity_notes(weakened, of_adjusted=True)

    def _weakest_analysis(
        self, hypothesis: MeanHypothesis, level: float, count: int
    ) -> Verdict | None:
        """Return the hardest test of a finding, one of `count`, for the outcome that does best."""
        for most in (CHECKED_ROWS, _MOST_RETESTED):  # Fewer rows are quicker, and often enough.
            worst = [self._weakest_verdict(hypothesis, k, most, level) for k in hypothesis.outcomes]
            if None in worst:
                return None
            found = min(filter(None, worst), key=lambda verdict: verdict.pvalue)
            if found.pvalue <= level / count:
                break
        return found

    def _weakest_verdict(
        self, hypothesis: MeanHypothesis, outcome: int, most: int, level: float
    ) -> Verdict | None:
        data, chosen = self.observed.data, self.chosen
        model = working_model(self.observed, outcome, most, is_paired=True)
        loadings = np.array([[x.get(j, 0.0) for j in model.positions] for x in hypothesis.effects])
        is_determined = model.is_determined[loadings.any(axis=0)].all()
        if not (model.is_checkable and loadings.any() and is_determined):
            return None
        is_estimated = not data.model.has_own_variance and chosen.estimate != "constant"
        resamples = is_estimated and chosen.groups is None
        markers = [part.missing_values for part in data.parts if hasattr(part, "missing_values")]
        given = data.record.X, markers, chosen.groups, chosen.time, kind_of_variance(self.noise)
        build = partial(SensitivityAnalysis, model, *given, resamples)
        analysis = self.observed.line.memo(("sensitivity", id(model)), build)
        verdicts = analysis.verdicts(loadings[loadings.any(axis=1)], level)
        return max(verdicts, key=lambda verdict: verdict.pvalue, default=None)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        if not names:
            return []
        data, chosen = self.observed.data, self.chosen
        lost = model_notes.lost_effect_notes(data, chosen, names, answers, self._failed)
        return [*lost, *model_notes.df_notes(chosen, answers)]


_COLLINEAR = "The columns [{columns}] are collinear: constant, or sums of others, on the kept rows."


class Coefficient(ModelKind):
    """Is a selected feature's coefficient zero?"""

    name = "coefficient"

    @staticmethod
    def is_default(data: RegressionData) -> bool:
        return data.subgroups is None and data.reports_features

    def hypotheses(self) -> list[Hypothesis]:
        asked = list(filter(self._has_own_row, self._asked_positions()))
        is_baseline = self.observed.terms.is_baseline
        if is_baseline.any() and self.chosen.target == "auto":
            raise OnlyInFullModel("dummies for every level of a category")
        positions = [j for j in asked if not is_baseline[j]]
        self._tested = determined = [j for j in positions if self.fit.is_determined[j]]
        has_other_rows = len(asked) < len(self._asked_positions())
        has_table = (determined or has_other_rows) and self.chosen.features is None
        if len(determined) < len(positions) and not has_table:
            raise CannotTestError(
                f"{_COLLINEAR.format(columns=self._collinear(positions, 30))} Drop duplicate and "
                "constant columns, or select fewer features than rows."
            )
        if self.chosen.units == "input" and (nonlinear := self._nonlinear()):
            raise CannotTestError(
                f'units="input" needs features that were only shifted and scaled, and '
                f"{Names(nonlinear)} were transformed otherwise, as by PCA, log1p or a power. "
                'Name the others in features, or pass units="auto".'
            )
        outcomes = self.observed.model.outcomes
        self.keys = ("feature", "outcome") if outcomes[1:] else ("feature",)
        return [
            MeanHypothesis(
                {"feature": self._labels[j], "outcome": name},
                partial(self._build, j, place),
                effects=({j: self._scale(j)},),
                outcomes=(place,),
            )
            for j in determined
            for place, name in enumerate(outcomes)
        ]

    def _has_own_row(self, position: int) -> bool:
        return True

    def single_combinations(self) -> Array:
        positions = [*filter(self._has_own_row, np.flatnonzero(self.fit.is_determined).tolist())]
        positions = [j for j in positions if j not in self._fixed_effects]
        chosen = np.eye(len(self.observed.line.columns.ids))[positions]
        return np.kron(np.eye(len(self.observed.model.outcomes)), chosen)

    def _nonlinear(self) -> list[Any]:
        """The tested features that are not an input column in other units."""
        return [self._labels[j] for j in self._tested if np.isnan(self.observed.terms.scales[j])]

    def _build(self, position: int, outcome: int) -> tuple[Statistic, Event]:
        contrast = self._contrast(self._scale(position) * self.fit.weights([position], outcome))
        return self._combination(contrast, [position]), self._event_for([position])

    def _combination(self, contrast: Contrast, positions: list[int]) -> Statistic:
        """Return the statistic of some columns' effect, which has no test if one is fixed."""
        statistic = contrast.combination(has_line=self.chosen.method != "simultaneous")
        is_fixed = not self._fixed_effects.isdisjoint(positions)
        return replace(statistic, std_error=0.0) if is_fixed else statistic

    @cached_property
    def _fixed_effects(self) -> set[int]:
        return self.observed.fixed_effects(self.chosen)

    @cached_property
    def _baseline_levels(self) -> dict[int, list[Any]]:
        found = self.observed.terms.baselines
        return {j: found[j] for j in self._tested if j in found}

    def scale(self) -> Scale:
        return self._scale_with(self._baseline_levels, {j: self._labels[j] for j in self._tested})

    def notes(self) -> list[Note]:
        joint = {j for block in self.joint_blocks.values() for j in block.positions}
        single = [j for j in self._tested if j not in joint]
        return [
            *model_notes.near_duplicate_notes(self.observed, single),
            *model_notes.fixed_effect_notes(
                self.observed.line.columns, sorted(self._fixed_effects)
            ),
            *model_notes.baseline_notes(self.observed, self._baseline_levels),
            *self._of_collinear(),
            *self._of_unlisted(),
            *super().notes(),
            *self._of_units(),
        ]

    def _of_unlisted(self) -> list[Note]:
        """Name the terms of the tested model that the table has no row for."""
        columns, is_baseline = self.observed.design.columns, self.observed.terms.is_baseline
        shown = {*self._asked_positions(), *self._fixed_effects, *np.flatnonzero(is_baseline)}
        names = columns.labels if self.chosen.features is None else columns.term_labels
        others = Names(dict.fromkeys(x for j, x in enumerate(names) if j not in shown))
        text = "Only the selected features are listed. " * (self.chosen.features is None)
        text += "The estimates are also adjusted for {names}."
        return [Note("unselected", text, names=others)] if others.items else []

    def _of_units(self) -> list[Note]:
        columns, data = self.observed.line.columns, self.observed.data
        factors = self.observed.terms.scales[: len(columns.ids)] / self.observed.model_scales
        scaled = [j for j in self._tested if np.isfinite(factors[j]) and factors[j] != 1]
        if self.chosen.units != "model" and (nonlinear := self._nonlinear()):
            text = "The features are in their original units, except for the transformed {columns}."
            return [Note("units", text, Severity.PRINTED, columns=Names(nonlinear))]
        if not scaled:
            return []
        if self.chosen.units != "model":
            text = "The features are in their original units."
            return [Note("units", text, Severity.PRINTED)]
        others = tuple(set(SCALERS) - {StandardScaler})
        unit = "scaled unit" if data.has_step(others) else "standard deviation"
        which = "The coefficients of {columns}" if scaled != self._tested else "The coefficients"
        text, advice = f"{which} are per {unit}.", 'Pass units="input" for the original units.'
        names = Names(columns.labels[scaled])
        return [Note("units", text, Severity.PRINTED, columns=names, advice=advice)]

    @property
    def _reported(self) -> list[int]:
        return [j for j in self.observed.reported if not self.observed.terms.is_baseline[j]]

    def _of_collinear(self) -> list[Note]:
        asked = list(filter(self._has_own_row, self._reported))
        if not asked or self.fit.is_determined[asked].all():
            return []
        text = f"{_COLLINEAR} They are not tested."
        return [Note("collinear", text, Severity.PRINTED, columns=self._collinear(asked))]

    def _collinear(self, positions: list[int], most: int = 10) -> Names:
        if not self.observed.data.wants_full_model:  # Name the partners too.
            positions = self._reported
        tangled = [j for j in positions if not self.fit.is_determined[j]]
        return Names(self.observed.line.columns.labels[tangled], most, 6 * most)


class Term(ModelKind):
    """Are the coefficients of all the selected columns made from one input column zero?"""

    name = "term"

    @cached_property
    def joint_blocks(self) -> dict[Any, Block]:
        # Whether some dummies make a whole set must not be the selection's doing.
        joins = self.chosen.target != "full" or isinstance(self.observed.data, FullModelData)
        return self.observed.terms.blocks(len(self.observed.line.columns.ids), joins)

    def hypotheses(self) -> list[Hypothesis]:
        wanted = {position: place for place, position in enumerate(self._asked_positions())}
        places = {
            name: min(found)
            for name, block in self.joint_blocks.items()
            if (found := [wanted[j] for j in block.positions if j in wanted])
        }
        return [
            MeanHypothesis(
                {"feature": name},
                partial(self._build, self.joint_blocks[name]),
                effects=tuple({j: self._scale(j)} for j in self.joint_blocks[name].positions),
                outcomes=tuple(range(len(self.observed.model.outcomes))),
            )
            for name in sorted(places, key=places.__getitem__)
        ]

    def _build(self, block: Block) -> tuple[Statistic, Event]:
        positions = block.positions
        weights, scales = self.fit.joint_weights(positions), list(map(self._scale, positions))
        scaled = weights * np.tile(scales, len(self.observed.model.outcomes))
        contrast = self._contrast(scaled, may_pool=self.observed.data.is_unselected)
        statistic = contrast.length() if contrast.sums[1:].size else contrast.combination()
        if self._outnumbers_groups(weights):
            statistic = replace(statistic, std_error=0.0)
        parts = (self._contrast(x[:, None]).combination() for x in self._simple_shapes(block))
        return replace(statistic, parts=tuple(parts)), self._event_for(positions, block.inputs)

    def _simple_shapes(self, block: Block) -> list[Array]:
        """Return a rough curve's contrasts for trend and curvature, which few groups can test."""
        is_one_curve = block.is_curve and len(block.inputs) == 1 and block.positions[1:]
        if not (is_one_curve and self.chosen.method == "simultaneous"):
            return []
        weights = self.fit.joint_weights(block.positions)
        is_needed = is_rough(self.noise_around(weights), weights) or self._outnumbers_groups(
            weights
        )
        return shape_contrasts(self.observed, weights, block) if is_needed else []

    @cached_property
    def _n_groups(self) -> float:
        if (groups := self.chosen.groups) is None:
            return np.inf
        return len(np.unique(groups[self.observed.line.rows][self.observed.model.row_weights > 0]))

    def _outnumbers_groups(self, weights: Array) -> bool:
        """G groups show a covariance in only G - 1 directions."""
        return weights.shape[1] >= self._n_groups and contrast_rank(weights) >= self._n_groups

    def scale(self) -> Scale:
        """A term of one column has an effect, which is read as that of its coefficient."""
        blocks = self.joint_blocks.items()
        names = {block.positions[0]: name for name, block in blocks if not block.positions[1:]}
        return self._scale_with(self.observed.terms.baselines, names)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        notes, shaped, wide = [], [], []
        for name, error in zip(names, answers.std_error):
            if (block := self.joint_blocks.get(name)) and self._simple_shapes(block):
                shaped.append(name)
            elif block and not error:
                wide += [name] * self._outnumbers_groups(self.fit.joint_weights(block.positions))
        if wide:
            text = "There is no test of {terms}: it needs fewer columns than the {count} groups."
            values = {"count": self._n_groups, "advice": "Merge levels, or test the dummies."}
            notes.append(Note("wide-term", text, Severity.FINDING, terms=Names(wide), **values))
        if shaped:
            text = (
                "Few rows or groups determine the curve of {terms}, so its trend and curvature "
                "were tested too, with Bonferroni's correction."
            )
            terms = Names(shaped, 3, 25)
            notes.append(Note("shapes", text, Severity.BACKGROUND, Shown.EVERYWHERE, terms=terms))
        return notes + super().row_notes(names, answers)

    def columns(self, answers: Answers) -> dict[str, Array]:
        return self.joint_columns(self.listed, answers)

    def joint_columns(self, listed: list[Hypothesis], answers: Answers) -> dict[str, Array]:
        """Return each row's number of free columns, which may exceed its degrees of freedom."""
        counts = np.maximum(answers.dims, 1)
        ranks = np.ones(len(counts))
        for row in np.flatnonzero(answers.dims) if self.observed.data.is_unselected else ():
            block = self.joint_blocks[listed[answers.position[row]].keys["feature"]]
            ranks[row] = contrast_rank(self.fit.joint_weights(block.positions))
        columns = {"n_columns": np.maximum(counts, ranks).astype(int), "F": answers.z**2 / counts}
        return columns | {"df_numerator": counts} if (ranks > counts).any() else columns

    def notes(self) -> list[Note]:
        text = "A term of several columns has a joint p-value, and no single effect size."
        advice = 'For its coefficients, pass hypothesis="coefficient".'
        widths = [len(block.positions) for block in self.joint_blocks.values()]
        is_joint = max(widths, default=0) * len(self.observed.model.outcomes) > 1
        notes = [Note("joint-term", text, Severity.PRINTED, advice=advice)] if is_joint else []
        return super().notes() + notes


class Effect(Coefficient):
    """A coefficient for each plain column, and one test for each whole spline or polynomial."""

    name = "effect"

    @cached_property
    def terms(self) -> Term:
        """The tests of whole terms, of which this kind asks those of the curves."""
        return Term(self.observed, self.noise, self.chosen)

    @cached_property
    def joint_blocks(self) -> dict[Any, Block]:
        blocks = self.terms.joint_blocks.items()
        return {name: block for name, block in blocks if block.is_curve and block.positions[1:]}

    def _has_own_row(self, position: int) -> bool:
        return position in self._plain_positions

    @cached_property
    def _plain_positions(self) -> set[int]:
        every = {j for block in self.terms.joint_blocks.values() for j in block.positions}
        joint = {j for block in self.joint_blocks.values() for j in block.positions}
        # A product of two columns is in both of their terms, and is also an interaction by itself.
        alone = (x.positions[0] for x in self.terms.joint_blocks.values() if not x.positions[1:])
        return (every - joint) | set(alone)

    def hypotheses(self) -> list[Hypothesis]:
        singles, blocks = super().hypotheses(), self.joint_blocks
        joint = [x for x in self.terms.listed if x.keys["feature"] in blocks]
        for hypothesis in joint:
            hypothesis.keys["outcome"] = "all"
        places = {label: j for j, label in enumerate(self._labels)}
        places |= {name: block.positions[0] for name, block in blocks.items()}
        return sorted([*singles, *joint], key=lambda hypothesis: places[hypothesis.keys["feature"]])

    def columns(self, answers: Answers) -> dict[str, Array]:
        return self.terms.joint_columns(self.listed, answers)

    def row_notes(self, names: list[Any], answers: Answers) -> list[Note]:
        self.terms._failed = self._failed
        return self.terms.row_notes(names, answers)

    def notes(self) -> list[Note]:
        text = "A column with a curve or with interactions has one joint p-value."
        severity = Severity.BACKGROUND if self.chosen.method == "simultaneous" else Severity.PRINTED
        notes = [Note("curves", text, severity)] if self.joint_blocks else []
        return notes + super().notes()

    @cached_property
    def average_slopes(self) -> dict[Any, tuple[int, Array]]:
        """By term: its plain column, and the loadings that give its average marginal effect."""
        found = {k: self.observed.terms.average_slopes(x) for k, x in self.joint_blocks.items()}
        return {k: (x[0], self._scale(x[0]) * x[1]) for k, x in found.items() if x is not None}

    def scale(self) -> Scale:
        names = {plain: name for name, (plain, _) in self.average_slopes.items()}
        names |= {j: self._labels[j] for j in self._tested}
        return self._scale_with(self.observed.terms.baselines, names)


class Pairwise(Effect):
    """Does each level of a category differ from each other one? Other columns keep their rows."""

    settings = (*Effect.settings, "contrasts")

    @cached_property
    def _categories(self) -> list[list[Level]]:
        """Those whose pairs are compared. Blocks and fixed effects keep their usual rows."""
        named, found = set(self._asked_positions()), []
        for levels in self.observed.terms.categories:
            dummies = [x.position for x in levels if x.position is not None]
            is_asked = self.chosen.features is None or not named.isdisjoint(dummies)
            n_tested = sum(x.position not in self._fixed_effects for x in levels)
            has_pairs = n_tested > 1 and len(levels) <= MOST_LEVELS
            if is_asked and has_pairs and self.fit.is_determined[dummies].all():
                found.append(levels)
        if not found:
            raise CannotTestError(
                f'contrasts="pairwise" needs a category of up to {MOST_LEVELS} levels, with a '
                "dummy for each or for all but one, and in no interaction. Encode it by "
                "OneHotEncoder."
            )
        return found

    @cached_property
    def _paired(self) -> set[int | None]:
        return {level.position for levels in self._categories for level in levels}

    def _has_own_row(self, position: int) -> bool:
        return position not in self._paired and super()._has_own_row(position)

    def _difference(self, first: Level, second: Level) -> dict[int, float]:
        """Return the loading of each coefficient. The level without a dummy has none."""
        signs = zip((first.position, second.position), (1, -1))
        return {j: sign * self._scale(j) for j, sign in signs if j is not None}

    def single_combinations(self) -> Array:
        pairs = [pair for levels in self._categories for pair in combinations(levels, 2)]
        pairs = [x for x in pairs if self._fixed_effects.isdisjoint(level.position for level in x)]
        chosen = np.zeros((len(pairs), len(self.observed.line.columns.ids)))
        for row, pair in zip(chosen, pairs):
            loadings = self._difference(*pair[::-1])
            row[list(loadings)] = list(loadings.values())
        of_pairs = np.kron(np.eye(len(self.observed.model.outcomes)), chosen)
        return np.vstack([super().single_combinations(), of_pairs])

    def hypotheses(self) -> list[Hypothesis]:
        others, asked = super().hypotheses(), set(self._asked_positions())
        self.keys = ("feature", "baseline", *self.keys[1:])
        baselines = {self._labels[j]: levels for j, levels in self._baseline_levels.items()}
        for hypothesis in others:
            levels = baselines.get(hypothesis.keys["feature"], [])
            hypothesis.keys["baseline"] = ", ".join(map(str, levels[:3]))
        pairs: list[Hypothesis] = [
            MeanHypothesis(
                {"feature": first.label, "baseline": str(second.baseline), "outcome": name},
                partial(self._build_pair, first, second, outcome),
                effects=(self._difference(first, second),),
                outcomes=(outcome,),
            )
            for levels in self._categories
            if asked & {level.position for level in levels}
            for second, first in combinations(levels, 2)
            for outcome, name in enumerate(self.observed.model.outcomes)
        ]
        return pairs + others

    def _build_pair(self, first: Level, second: Level, outcome: int) -> tuple[Statistic, Event]:
        loadings = self._difference(first, second)
        weights = self.fit.weights(list(loadings), outcome) @ np.c_[list(loadings.values())]
        return self._combination(self._contrast(weights), list(loadings)), self._event

    def scale(self) -> Scale:
        scale = super().scale()
        forms = self._forms({j: self._labels[j] for j in self._paired if j is not None})
        return scale._replace(baselines=(), forms=(*scale.forms, *forms))

    def notes(self) -> list[Note]:
        labels = self.observed.line.columns.term_labels
        compared = (labels[levels[-1].position or 0] for levels in self._categories)
        text = "Every pair of levels was compared for {names}."
        notes = [statement("pairwise", text, names=Names(compared))]
        if self.chosen.features is not None:
            text = "The adjustment covers only these categories, which must be prespecified."
            notes.append(Note("named-pairs", text, Severity.PRINTED, Shown.EVERYWHERE))
        return [*notes, *super().notes()]


class ResponseOutlier(RegressionKind):
    """Is a removed row's response unlike its prediction from the kept rows?"""

    name = "outlier"
    title = "The flagged observations' responses"
    subject = Subject.ROWS
    if_empty = "No row was flagged, so there is nothing to test."
    settings = ("samples",)
    keys = ("sample",)
    needs_removed_rows = True

    @staticmethod
    def applies(data: RegressionData) -> bool:
        return data.is_linear

    def hypotheses(self) -> list[Hypothesis]:
        if self.observed.model.weights is not None:
            raise CannotTestError("Outliers cannot be tested after a fit with sample_weight.")
        testable = (self.observed.states < 0) & ~np.isnan(self.observed.data.y)
        samples = chosen_samples(self.chosen.samples, np.flatnonzero(testable))
        return [MeanHypothesis({"sample": i}, partial(self._build, i)) for i in samples]

    def n_possible_tests(self) -> int:
        return self.observed.data.n_rows

    def _build(self, sample: int) -> tuple[Statistic, Event]:
        line, intercept = self.observed.line, self.observed.fit_intercept
        prediction = np.full(len(line.rows), intercept / len(line.rows))
        if len(line.columns.ids):
            if line.design.holdout is None:
                raise CannotTestError(
                    "The steps cannot transform the removed rows, so those have no prediction. "
                    'For a category of their own, use OneHotEncoder(handle_unknown="ignore").'
                )
            row = line.design.holdout.X[sample]
            prediction += (row - line.X.mean(axis=0) if intercept else row) @ self.fit.estimator
        weights = self.fit.on_all_rows(-prediction)
        weights[sample] += 1.0
        return self._contrast(weights[:, None]).combination(), self._event

    def notes(self) -> list[Note]:
        text = "A deviation is the response minus its prediction from the unflagged observations."
        notes = [Note("reading", text, Severity.PRINTED)]
        if np.isnan(self.observed.data.y[self.observed.states < 0]).any():
            notes.append(Note("imputed-y", "Removed rows whose response was imputed have no test."))
        return notes


def shape_contrasts(observed: ObservedRegression, weights: Array, block: Block) -> list[Array]:
    """Return the combinations of a term's coefficients that best show a trend, and curvature.

    Both are in the ranks of its input column, so that no few rows carry them.
    """
    [source], rows = block.inputs, observed.line.rows
    if (x := tables.floats_or_none(tables.column(observed.data.record.X, source))) is None:
        return []
    ranks = rankdata(x[rows], nan_policy="omit")
    ranks = np.nan_to_num(ranks / np.nanmean(ranks) - 1)
    shapes = center(np.column_stack([ranks, ranks**2]))
    moved = weights
    if observed.approximation is None:
        shapes = np.column_stack([observed.on_input_rows(shape) for shape in shapes.T])
    else:
        moved = observed.approximation.hessian_product(weights)
    sums = moved.T @ observed.for_each_outcome(shapes)
    return list((weights @ np.linalg.lstsq(moved.T @ weights, sums, 1e-13)[0]).T)
