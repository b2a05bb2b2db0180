"""The questions that can be asked of a fit: one family a file."""
