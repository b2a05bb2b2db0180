"""Tests of any estimator, which only clone it, fit it and let it predict."""
