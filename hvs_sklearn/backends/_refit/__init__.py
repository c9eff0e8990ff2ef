"""Fitting one likelihood under many null hypotheses."""
