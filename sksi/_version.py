"""The version. It has a module of its own, since a summary cites it."""

__version__ = "0.5.0"
