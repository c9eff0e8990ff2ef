"""Checking the data of a fit against what its test assumes. `checks.diagnose` is the way in."""
