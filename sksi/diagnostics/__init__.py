"""Checks of what a test assumes, shared by the tests and the refit functions."""
