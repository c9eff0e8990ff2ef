"""The sparse posterior: sets from a sample of the models in which few columns matter.

`engine.py` leads through it. The modules read best in this order:

1. The data: `rows`, `table`, `atoms`, and later `terms` and `rare`, which revise the atoms.
2. The model: `working`, `likelihoods`, `classes`, `rates`, `responses`, `model`.
3. Sampling: `tableau`, `chain`, `attention`, `stages`, `posterior`.
4. Sets: `sets`, `candidates`, `accept`.
5. What is kept: `coefficients`, `shapes`, `summaries`, `evidence`.
6. Its place among the engines: `shortness`, `doubts`, `advice`.

Its words:

- A *line* is a standardised design column, as a row of the table.
- An *atom* is a few columns, made from one or two lines (its *sources*), that enter a model
  together. The vertices that then matter are its *owners*.
- The *held* columns are those of the active atoms, and the *forced* ones, which are always in.
- The *pool* is the atoms that one round may use. An atom's *attention* sets its chance to be there.
- The *working* model is a weighted linear one. A row's *pull* is its weight times its response, and
  the *depth* is how many linear predictors it has.
- A *nest* is a growing list of vertices that stand in for each other.
"""
