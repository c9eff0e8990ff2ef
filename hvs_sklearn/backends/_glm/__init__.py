"""Generalised linear models, the multinomial among them."""
