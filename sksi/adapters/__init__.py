"""Stock scikit-learn estimators as selective steps.

Only exact types are adapted: a subclass may fit differently, and goes to Monte Carlo.
"""
