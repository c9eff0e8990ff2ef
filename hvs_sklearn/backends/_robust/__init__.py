"""Tests that do not trust a model's own variances."""
