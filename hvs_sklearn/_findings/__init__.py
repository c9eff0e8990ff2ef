"""What a fit found.

`record.py` has `Findings`, which is made from `reasons.py`, `effects.py` and `units.py`. The other
modules only read it: `reports.py` for the tables, the graph and the notebook's page, `shapes.py`
for the plot of effects, and `advice.py` for the warnings that leave the guarantee as it is.
"""
