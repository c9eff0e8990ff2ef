"""Curves and products above any full-model backend. docs/how/curves.md has the method."""
