"""From tested rows to a table with notes."""
