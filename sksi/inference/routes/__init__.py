"""The ways to get a p-value, one a file, and the choice among them."""

from ...exceptions import NotExactError
from ..data import FittedData
from ..hypotheses import Kind
from ..settings import Settings
from .base import Route
from .dip import DipRoute
from .exact import ExactRoute
from .monte_carlo import MonteCarloRoute

__all__ = ["METHODS", "choose_routes", "no_route"]

#: In order of preference.
_ROUTES: tuple[type[Route], ...] = (DipRoute, ExactRoute, MonteCarloRoute)
METHODS = ("auto", *dict.fromkeys(route.method for route in _ROUTES if route is not DipRoute))


def choose_routes(data: FittedData, kind: type[Kind], settings: Settings) -> list[type[Route]]:
    """Those to try, each if the one before it raises NotExactError."""
    return [route for route in _ROUTES if route.serves(data, kind, settings.method)]


def no_route(data: FittedData, obstacle: NotExactError | None) -> ValueError:
    """The error for a test that no route could answer."""
    return NotExactError(
        f'No exact test is possible, because of {obstacle}. Use method="auto" or '
        '"monte-carlo", or replace that step.'
    )
