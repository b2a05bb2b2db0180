"""What a step learns from the fit around it: its columns' names, and noise already drawn."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

from ..data import tables
from ..data.columns import Columns
from .draws import Draw

_current: ContextVar[Callable[[], Columns] | None] = ContextVar("columns", default=None)
_handed: ContextVar[Draw | None] = ContextVar("draw", default=None)


@contextmanager
def reaching(columns: Callable[[], Columns]) -> Iterator[None]:
    """Within the block, these columns reach the step that is fitted. Few steps ever ask."""
    token = _current.set(columns)
    try:
        yield
    finally:
        _current.reset(token)


def columns_of(X: Any) -> Callable[[], Columns]:
    """X's columns: traced through the pipeline that is being fitted, if they are its own."""
    outer = _current.get()

    def find() -> Columns:
        traced = outer() if outer else None
        fits = traced is not None and len(traced.ids) == tables.n_columns(X)
        return traced if traced is not None and fits else Columns.of(X)

    return find


@contextmanager
def handing(draw: Draw | None) -> Iterator[None]:
    """Within the block, a pipeline's Randomizer takes this draw and makes none."""
    token = _handed.set(draw)
    try:
        yield
    finally:
        _handed.reset(token)


def handed() -> Draw | None:
    return _handed.get()
