"""One Markov chain over the sets of active atoms.

A round draws a pool of atoms, makes many cheap moves within it, and then draws the coefficients,
the variances and the working model again. Every active atom is in the pool, and any other is with
a chance of its own. Dividing an atom's prior weight by that chance keeps the posterior exact.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from ..._base.typing import Floats, Ints
from .model import SIZE_RATIO, Model
from .tableau import Tableau
from .working import Working

# A move starts by dropping an active atom with this chance. Any value under 1 is valid.
_DROP = 0.75
# A round has this many moves, and this many more for each atom that is usually active. That about
# balances the cost of the moves with that of the rest of the round.
_MOVES = 24
_MOVES_PER_ATOM = 1.5
# The active atoms are recorded this many times in a round.
DRAWS_PER_ROUND = 12


class Effects(NamedTuple):
    """The posterior mean and covariance of the coefficients, given the active atoms.

    They are in the order of the columns of the ``atoms``, and then of the forced columns.
    """

    atoms: Ints
    means: Floats
    covariance: Floats
    noise: float


@dataclass
class Chain:
    """The state of a chain. The variances are those of the effects and of group intercepts."""

    rng: np.random.Generator
    working: Working
    active: Ints
    variance: float
    intercept_variance: float

    @classmethod
    def start(cls, model: Model, rng: np.random.Generator) -> "Chain":
        """Return a chain with no active atom."""
        variance = model.draw_variance(np.zeros(0), 1.0, rng)
        likelihood = model.likelihood
        return cls(rng, likelihood.start(), np.arange(0), variance, 1 / likelihood.information)

    def run_round(
        self, model: Model, chances: Floats, usual_size: float
    ) -> tuple[list[Ints], Effects]:
        """Return the active atoms at even steps through a round, and the effects at its end."""
        atoms = model.atoms
        pooled = self.rng.random(len(atoms)) < chances
        pooled[self.active] = True
        pool = np.flatnonzero(pooled)
        pool = pool[np.argsort(atoms.widths[pool], kind="stable")]
        columns = np.vstack([atoms.columns_of(pool), model.forced])
        gram = self.gram(model, columns)
        depth = model.likelihood.depth
        tableau = Tableau(gram, atoms.widths[pool] * depth, self.variance)

        pooled[:] = False
        pooled[self.active] = True
        active = np.flatnonzero(pooled[pool]).tolist()
        log_priors = np.log(atoms.shares[pool] / chances[pool])
        stride = math.ceil((_MOVES + _MOVES_PER_ATOM * usual_size) / DRAWS_PER_ROUND)
        visited = _move(model, tableau, active, log_priors, stride, self.rng)
        draws: list[Ints] = [pool[each] for each in visited]
        self.active = draws[-1]

        entries = tableau.positions(visited[-1])
        # Each column has an entry for each linear predictor.
        in_use = columns[entries[::depth] // depth]
        for _ in range(model.likelihood.n_redraws):
            effects = self._redraw(model, in_use)
        return draws, effects

    def gram(self, model: Model, columns: Floats) -> Floats:
        """Return the products of columns that end with the forced ones, with the prior's added."""
        gram = self.working.gram(columns)
        if model.intercepts is not None:
            absorbed = model.intercepts.absorbed(self.working, columns, self.intercept_variance)
            gram -= absorbed.T @ absorbed
        precisions = np.full(len(columns), 1 / self.variance)
        precisions[-len(model.forced) :] = 1 / model.forced_variance
        entries = np.arange(len(gram) - 1)
        gram[entries, entries] += precisions.repeat(model.likelihood.depth)
        return gram

    def _redraw(self, model: Model, columns: Floats) -> Effects:
        """Draw everything but the active atoms, given their columns and the forced ones."""
        gram = self.gram(model, columns)
        likelihood = model.likelihood
        root = dtrtri(np.linalg.cholesky(gram[:-1, :-1]), lower=True)[0]
        whitened = root @ gram[:-1, -1]
        noise = likelihood.draw_noise(gram[-1, -1] - whitened @ whitened, self.rng)
        drawn = (whitened + math.sqrt(noise) * self.rng.normal(size=len(root))) @ root
        coefficients = drawn.reshape(len(columns), likelihood.depth)
        self.variance = model.draw_variance(coefficients[: -len(model.forced)], noise, self.rng)
        predictors = columns.T @ coefficients
        if model.intercepts is not None:
            self.intercept_variance, intercepts = model.intercepts.draw(
                self.working, predictors, noise, likelihood.information, self.rng
            )
            predictors += intercepts
        self.working = likelihood.redraw(self.working, predictors, noise, self.rng)
        return Effects(self.active, whitened @ root, noise * root.T @ root, noise)


def _move(
    model: Model,
    tableau: Tableau,
    active: list[int],
    log_priors: Floats,
    stride: int,
    rng: np.random.Generator,
) -> list[list[int]]:
    """Make Gibbs moves within the pool, and return the active atoms after every ``stride``.

    A move may drop an active atom at random. It then adds one atom, or none, from the exact
    conditional law, with the coefficients and σ² integrated out.
    """
    n_moves = stride * DRAWS_PER_ROUND
    tableau.sweep_entries(tableau.positions(active))
    is_active = np.zeros(len(log_priors), dtype=bool)
    is_active[active] = True
    # The largest of log weights plus Gumbel noise is a draw in proportion to the weights.
    gumbels = -np.log(rng.standard_exponential((n_moves, len(log_priors) + 1)))
    lucks = gumbels[:, 1:] + log_priors
    # Adding must be weighed by how likely a move is to drop that atom again, and not to drop none.
    bar_if_empty = -math.log(SIZE_RATIO * _DROP)
    bar = bar_if_empty + math.log(1 - _DROP)
    most_active = model.most_active
    log_gain = model.likelihood.log_gain
    visited = []
    for step, uniform in enumerate(rng.random(n_moves).tolist()):
        if active and uniform < _DROP:
            dropped = active.pop(int(uniform / _DROP * len(active)))
            is_active[dropped] = False
            tableau.sweep(dropped, -1)
        if len(active) < min(most_active, len(log_priors)):
            explained, shrinkage = tableau.offers(is_active)
            scores = log_gain(explained, tableau.left) - shrinkage / 2 + lucks[step]
            scores[is_active] = -np.inf
            best = int(scores.argmax())
            if scores[best] > gumbels[step, 0] + (bar if active else bar_if_empty):
                active.append(best)
                is_active[best] = True
                tableau.sweep(best, 1)
        if (step + 1) % stride == 0:
            visited.append(active.copy())
    return visited
