"""The record of what a fit found, with its tables and its graph."""
