"""The columns that cross-validation shows to help prediction."""
