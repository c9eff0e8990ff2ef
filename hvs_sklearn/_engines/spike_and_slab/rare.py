"""Caution about rare flags where the errors are skewed.

The likelihood then misjudges the long tail, and a flag whose few rows all lie in it looks like a
signal. Such a flag gets less prior weight, so that only stronger evidence finds it.
"""

from dataclasses import replace

import numpy as np

from ..._base.batches import batches_within
from .atoms import BATCH_CELLS, Atoms
from .attention import fit_held
from .stages import Sampler

# An atom is rare if it varies on fewer rows than this. A rule of thumb, which benchmarks/sparse.py
# checks with lognormal noise.
_ENOUGH_ROWS = 14
# Under strong skew, its weight falls as this power of its rows. A rule of thumb, checked there too.
_STEEPNESS = 4


def discount_rare_atoms(sampler: Sampler) -> Atoms:
    """Return the model's atoms, with less weight for the rare ones if the errors are skewed."""
    model = sampler.model
    atoms = model.atoms
    rows = model.likelihood.rows
    skews = [
        model.likelihood.skew(chain.working, fit_held(model, chain).residuals)
        for chain in sampler.chains
    ]
    if not any(skews):
        return atoms
    varying = np.empty(len(atoms.columns))
    for batch in batches_within(len(varying), len(rows), BATCH_CELLS):
        columns = atoms.columns[batch]
        middles = np.sort(columns, axis=1)[:, [len(rows) // 2]]
        varying[batch] = (columns != middles) @ rows.counts
    # On a small table, no column has many rows.
    enough = min(_ENOUGH_ROWS, rows.counts.sum() / 4)
    fractions = np.minimum(atoms.layout.reduce(np.maximum, varying) / enough, 1)
    return replace(atoms, shares=atoms.shares * fractions ** (_STEEPNESS * np.mean(skews)))
