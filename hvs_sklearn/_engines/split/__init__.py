"""Sample splitting: `screen.py` halves the rows and screens, and `engine.py` tests the rest."""
