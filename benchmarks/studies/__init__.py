"""Simulations and real-data analyses behind docs/validity.md."""
