"""What the engines share whose evidence is a p-value for each set.

`engine.py` runs the procedure, and `evidence.py` stores its outcome. Both see the data only through
a `FittedTester`. `model.py` has that interface, and fits one response, which is the plain case.

The other two modules transform the data, fit each result in that same way, and join the testers:
`several.py` takes the responses one at a time, and `fixed_effects.py` takes a large category's
means from the rows.
"""
