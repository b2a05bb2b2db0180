"""From a fitted pipeline to p-values."""
