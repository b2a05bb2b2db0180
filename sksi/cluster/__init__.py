"""scikit-learn's clusterers, with the `selection_interval` protocol."""
