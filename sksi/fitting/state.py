"""Copies of estimators and passing changes to them: seeds, silence, and undoing a failed fit."""

import copy
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from sklearn.cluster import KMeans
from sklearn.utils import check_random_state

from .._compat import forget_callbacks
from ..data import tables
from ..data.columns import Columns
from ..numerics.jit import interruption_behind
from .draws import Draw
from .roles import FIT_TIME, Named, flatten, nested, opened, roles_of, steps_of, winner_of

#: While it is set, a pipeline's Randomizer takes this draw and makes none.
HANDED_DRAW: ContextVar[Draw | None] = ContextVar("draw", default=None)
#: It gives the columns that reach the step that is being fitted. Few steps ever ask.
REACHING: ContextVar[Callable[[], Columns] | None] = ContextVar("columns", default=None)


@contextmanager
def setting(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    """Within the block, the variable has this value."""
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def columns_of(X: Any, reaching: Callable[[], Columns] | None) -> Columns:
    """X's columns: traced through the pipeline that is being fitted, if they are its own."""
    traced = reaching() if reaching else None
    return traced if traced and len(traced.ids) == tables.n_columns(X) else Columns.of(X)


@contextmanager
def restored_on_error(estimator: Any) -> Iterator[None]:
    """If the block raises, put the estimator and those inside it back as they were."""
    saved = [(part, dict(vars(part))) for part in nested(estimator) if hasattr(part, "__dict__")]
    try:
        yield
    except BaseException as error:
        for part, state in saved:
            vars(part).clear()
            vars(part).update(state)
        if isinstance(error, SystemError):
            raise interruption_behind(error) or error from None
        raise


def silence(estimator: Any) -> None:
    """Stop a copy, and all inside it, from printing, caching and calling back."""
    for part in nested(estimator):
        parameters = getattr(part, "__dict__", {})
        forget_callbacks(part)
        if parameters.get("memory") is not None:
            part.memory = None
        if isinstance(parameters.get("verbose"), int) and part.verbose > 0:
            part.verbose = type(part.verbose)(0)


@contextmanager
def swapped(estimator: Any, /, **values: Any) -> Iterator[None]:
    """Within the block, the estimator has these parameters."""
    originals = {name: getattr(estimator, name) for name in values}
    vars(estimator).update(values)
    try:
        yield
    finally:
        vars(estimator).update(originals)


def snapshot(value: Any) -> Any:
    """Copy fitted estimators so that a later fit cannot change them. Their arrays are shared."""
    if type(value) in (list, tuple):
        return type(value)(map(snapshot, value))
    if isinstance(value, type) or not (hasattr(value, "fit") and hasattr(value, "__dict__")):
        return value
    # A fit replaces the attributes that it learns, but fits the estimators that it was given.
    copied = copy.copy(value)
    given = {name: x for name, x in vars(value).items() if name == name.strip("_")}
    vars(copied).update({name: snapshot(x) for name, x in given.items()})
    return copied


def kept_steps(estimator: Any) -> tuple[Named, ...]:
    """Return copies of the fitted steps that act on new rows, which no later fit can change."""
    steps = opened(flatten(steps_of(winner_of(estimator))))
    return tuple(snapshot(x) for x, role in zip(steps, roles_of(steps)) if role not in FIT_TIME)


# Keep the random numbers of a fit, so that a test can replay the same algorithm.
#
# scikit-learn's own steps draw what they would draw in a stock pipeline, from a generator that
# notes where each of them began. Other steps may need an integer, and get one.


class Recorded(np.random.RandomState):
    """A generator as one step found it.

    Attributes
    ----------
    source : int
        Steps that drew from one generator have the same number: 0 for NumPy's global one.
    start : tuple
        That generator's state when the fit began.
    """

    def __init__(self, state: Any, source: int, start: Any) -> None:
        super().__init__(0)
        self.set_state(state)
        self.source, self.start = source, start

    def __reduce__(self) -> Any:
        return Recorded, (self.get_state(), self.source, self.start)


class _Tap(np.random.RandomState):
    """Stands in for a generator, and notes its state at the first draw."""

    def __init__(self, generator: np.random.RandomState, survives_cloning: bool) -> None:
        self._generator, self._survives_cloning = generator, survives_cloning
        self._found: Any = None

    def _draw(self) -> np.random.RandomState:
        self._found = self._found or self._generator.get_state()
        return self._generator

    def __getattribute__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.random.RandomState, name):
            return object.__getattribute__(self, name)
        return getattr(self._draw(), name)

    def __deepcopy__(self, memo: Any) -> np.random.RandomState:
        return self if self._survives_cloning else copy.deepcopy(self._draw())

    def __reduce__(self) -> Any:
        return self._draw().__reduce__()

    def __repr__(self) -> str:
        return "None" if self._survives_cloning else repr(self._generator)

    __str__ = __repr__


def _state_of(part: Any) -> Any:
    return getattr(part, "__dict__", {}).get("random_state", 0)


def needs_integer(estimator: Any) -> list[Any]:
    """The parts whose draws a tap cannot follow: foreign, cached, or fitted in other processes."""
    parts = []
    for part in nested(estimator):
        if not (type(part).__module__.startswith("sklearn.") or isinstance(part, KMeans)):
            parts.append(part)
        if getattr(part, "n_jobs", None) not in (None, 1):
            parts += list(nested(part))[1:]
    return parts


@contextmanager
def seeded(estimator: Any, parts: Iterable[Any] | None = None) -> Iterator[None]:
    """Within the block, these `parts`, or all, have a seed in place of ``random_state=None``."""
    for part in nested(estimator):
        if isinstance(getattr(part, "__dict__", {}).get("cv"), Iterator):
            part.cv = list(part.cv)  # A generator could be neither copied nor replayed.
    seeds, source = set(), None
    # A pipeline's `memory` may hand back any step but its last from an earlier fit.
    owners = [part for part in nested(estimator) if getattr(part, "memory", None) is not None]
    # A cache hits only if the seed is the same each time. It would freeze one draw anyway.
    for number, part in enumerate(nested([getattr(x, "steps", [])[:-1] for x in owners])):
        if _state_of(part) is None:
            part.random_state = 2**31 + number
            seeds.add(part.random_state)
    for part in nested(estimator) if parts is None else parts:
        if _state_of(part) is None:
            # From a copy, so that what draws from the global generator draws as it would have.
            source = source or copy.deepcopy(check_random_state(None))
            part.random_state = int(source.randint(2**31 - 1))
            seeds.add(part.random_state)
    try:
        yield
    finally:
        if source is not None:  # The next fit must get other seeds.
            check_random_state(None).randint(2**31 - 1, size=len(seeds))
        # Look again: with `memory`, a pipeline has swapped its steps for fitted clones.
        for part in nested(estimator) if seeds else ():
            if isinstance(seed := _state_of(part), int) and seed in seeds:
                part.random_state = None


@contextmanager
def tapped(steps: Any, copies: Any) -> Iterator[None]:
    """After the block, each of the `copies` holds the generator as its step found it."""
    pairs = [(part, twin, _state_of(part)) for part, twin in zip(nested(steps), nested(copies))]
    sources: dict[int, tuple[int, Any]] = {}
    taps = []
    for part, twin, given in pairs:
        if given is None or type(given) in (np.random.RandomState, Recorded):
            generator = check_random_state(given)
            number = 0 if given is None else len(sources) + 1
            origin = sources.setdefault(id(given), (number, generator.get_state()))
            if not isinstance(_state_of(part), _Tap):  # One object can stand in two places.
                part.random_state = _Tap(generator, survives_cloning=given is None)
            taps.append((part, twin, given, part.random_state, origin))
    try:
        yield
    finally:
        for part, twin, given, tap, (number, start) in taps:
            part.random_state = given
            twin.random_state = Recorded(tap._found or start, number, start)


def rewind(estimator: Any) -> None:
    """Let a copy's steps share their generators again, as they did when the fit began."""
    shared: dict[int, _Tap] = {}
    for part in nested(estimator):
        if isinstance(recorded := _state_of(part), Recorded):
            if recorded.source not in shared:
                recorded.set_state(recorded.start)
                shared[recorded.source] = _Tap(recorded, survives_cloning=recorded.source == 0)
            part.random_state = shared[recorded.source]
