"""One additive model (Wood, 2017): the control in each test, and the source of every term.

`ranks.py` and `basis.py` make the terms, which come in blocks. `working.py` reduces the rows to
cross-products, in which `variances.py` learns a prior variance for each block. `fitting.py` leads
through those, with `scan.py` and `steps.py` to propose blocks, and `model.py` holds the result.
From it `score_tests.py` tests a set, `shapes.py` draws a column's effect, and `measure.py` serves
the cover. docs/how/curves.md has the method.
"""
