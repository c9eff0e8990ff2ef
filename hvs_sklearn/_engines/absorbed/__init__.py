"""The full model of a table with a large category, whose levels get no coefficients.

`within.py` takes each level's means from its rows, and the other columns are tested on what is
left. `levels.py` tests the category itself, on the residuals of a *pooled* model that ignores it.
`sets.py` chooses the sets, and `evidence.py` sends each to the right tests.
"""
