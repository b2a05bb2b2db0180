"""Simulations and real-data analyses behind docs/measurements.md."""
