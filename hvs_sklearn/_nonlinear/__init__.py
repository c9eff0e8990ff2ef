"""Curves and products of columns, above any full-model backend. docs/curves.md has the method."""
