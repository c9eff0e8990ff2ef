"""Spike-and-slab regression (Mitchell and Beauchamp, 1988), which is ``screening="sparse"``.

Markov chains sample the posterior over which basis terms are in the model. Their draws give each
vertex an inclusion probability, and credible sets of vertices that take each other's place. Sets
are accepted while the expected gFDP stays within the level, as in Spector and Janson (2025).

`engine.py` leads through it. The modules read best in this order:

1. The data: `table`, then `basis`, and `nonlinear`, which has all that concerns curves.
2. The model: `augmentation`, which makes any response Gaussian, and `model`, with the prior.
3. Sampling: `chain` for one chain, `sampler` for several, and `posterior` for how long they run.
4. The result: `credible_sets`, and `evidence`, which is what a fitted selector stores.

Its words:

- A *column* is a standardised design column. Arrays hold one along each of their rows.
- A *basis term* is a few *features*, made from one or two columns, that enter a model together.
  It is *active* while it is in the model. The *forced* features always are.
- The *pool* is the terms that one round of a chain may use. A term's *proposal weight* sets its
  chance to be there.
"""
