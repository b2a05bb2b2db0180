"""Interval sets, polynomial roots and truncated distributions. Nothing here knows a step."""
