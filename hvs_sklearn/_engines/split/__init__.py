"""Narrowing a wide table on some of its rows, so that the other rows can test what is left."""
