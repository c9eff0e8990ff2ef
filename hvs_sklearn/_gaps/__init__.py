"""Gaps in X: filling them, and setting aside the rows in which that is not enough."""
