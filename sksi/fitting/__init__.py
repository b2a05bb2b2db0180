"""Fitting steps in sequence, and keeping what a test of them needs."""
