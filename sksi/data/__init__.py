"""What users pass, read once. No other package knows pandas, polars, sparse matrices or AnnData."""
