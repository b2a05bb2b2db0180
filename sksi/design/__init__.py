"""The candidate features of a fit, and one table of their terms."""
