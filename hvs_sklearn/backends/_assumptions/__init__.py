"""Noticing data that contradict what a test assumes."""
