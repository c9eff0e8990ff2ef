"""Learning each block's prior variance by maximising the evidence (MacKay, 1992).

All of it works on cross-products, from which the straight lines have been projected out, so that
they are not penalised. The working response is the last variable. A variance is held as its
*ratio* to the errors' dispersion.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._algebra.linalg import squared_norms
from .._base.numerics import TINY
from .._base.typing import Floats, Ints, Mask
from .basis import Basis

# The typical variance of a block's kind counts for up to this many degrees of freedom of its own.
# Without it, one variance for each product overfits a small table: see benchmarks/curves.py.
_TYPICAL_DF = 3
# A block's prior variance over the variance of its estimate stays within these. At the first it
# has faded, and can still return. Beyond the second, the factorisation would lose its digits.
_FADED = 1e-4
_UNPENALISED = 1e9
# No dispersion is put under this share of what the lines leave, so that rounding earns no term.
_LEAST_DISPERSION = 1e-9


class BlockPrior(NamedTuple):
    """Each coefficient's block and relative deviation, and each block's kind and ratio."""

    block_of: Ints
    spreads: Floats
    kind_of: Ints
    ratios: Floats
    # The variance of each block's scores over what independent rows would give (Kish, 1965).
    design_effects: Floats

    @classmethod
    def of(
        cls, basis: Basis, n_predictors: int, ratios: Floats, design_effects: Floats
    ) -> "BlockPrior":
        """Return the prior of a basis whose terms have a coefficient for each predictor."""
        spreads = np.array([spread for block in basis.blocks for spread in block.spreads])
        _, kind_of = np.unique([block.kind for block in basis.blocks], return_inverse=True)
        return cls(
            basis.block_of.repeat(n_predictors),
            spreads.repeat(n_predictors),
            kind_of,
            ratios,
            design_effects,
        )

    @property
    def scales(self) -> Floats:
        """Each coefficient's prior deviation, over that of the errors."""
        return np.sqrt(self.ratios)[self.block_of] * self.spreads

    def take(self, coefficients: Mask) -> "BlockPrior":
        """Return the prior of some of the coefficients. The blocks keep their numbers."""
        return self._replace(
            block_of=self.block_of[coefficients], spreads=self.spreads[coefficients]
        )


class BlockPosterior(NamedTuple):
    """The coefficients over their prior ``scales``: their mean, and a root of their covariance.

    That covariance is ``inverse_root @ inverse_root.T``, times the dispersion.
    """

    scales: Floats
    mean: Floats
    inverse_root: Floats
    # The degrees of freedom that each coefficient uses, and the squares that the fit leaves.
    used: Floats
    residual: float


class Noise(NamedTuple):
    """What is known of the errors: the lines' residual degrees of freedom, and two limits."""

    df: float
    least_dispersion: float
    # No block's prior variance goes above this.
    largest_variance: float

    def dispersion(self, gram: Floats, fit: BlockPosterior) -> float:
        """Estimate the errors' variance under a fit."""
        found = fit.residual / self.df_after(fit)
        return max(found, self.least_dispersion, _LEAST_DISPERSION * gram[-1, -1] / self.df, TINY)

    def df_after(self, fit: BlockPosterior) -> float:
        """Return the degrees of freedom that a fit leaves."""
        return max(self.df - float(fit.used.sum()), 1)


def posterior(gram: Floats, scales: Floats) -> BlockPosterior:
    """Fit the ridge regression whose coefficients have these prior deviations."""
    precision = gram[:-1, :-1] * scales
    precision *= scales[:, None]
    np.einsum("ii->i", precision)[:] += 1
    inverse_root = inverse_cholesky(precision)
    white = (gram[-1, :-1] * scales) @ inverse_root
    mean = inverse_root @ white
    residual = gram[-1, -1] - white @ white - mean @ mean
    return BlockPosterior(scales, mean, inverse_root, 1 - squared_norms(inverse_root), residual)


def inverse_cholesky(matrix: Floats) -> Floats:
    """Return the inverse of the upper Cholesky factor of a matrix, which it may overwrite."""
    if matrix.size == 0:
        return matrix
    root, status = lapack.dpotrf(matrix.T, overwrite_a=True)
    if status:
        raise np.linalg.LinAlgError("its information matrix is singular")
    return lapack.dtrtri(root, overwrite_c=True)[0]


def learn_ratios(
    gram: Floats, lengths: Floats, prior: BlockPrior, noise: Noise, n_rounds: int
) -> BlockPrior:
    """Improve the blocks' ratios. ``lengths`` are the terms' squares, with the lines still in."""
    n_blocks = len(prior.ratios)
    information = np.bincount(prior.block_of, lengths * prior.spreads**2, n_blocks) + TINY
    is_present = np.bincount(prior.block_of, minlength=n_blocks) > 0
    n_of_kind = np.maximum(np.bincount(prior.kind_of, is_present), 1)
    prior = prior._replace(ratios=np.minimum(prior.ratios, _UNPENALISED / information.clip(1)))
    for _ in range(n_rounds):
        fit = posterior(gram, prior.scales)
        dispersion = noise.dispersion(gram, fit)
        # MacKay's estimate of a variance is the coefficients' squares over the df that they use.
        squares = np.bincount(prior.block_of, fit.mean**2, n_blocks) * prior.ratios / dispersion
        squares /= prior.design_effects
        used = np.bincount(prior.block_of, np.maximum(fit.used, 0), n_blocks) + TINY
        # The typical deviation of a kind is the mean of its blocks', weighted by their df.
        used_by_kind = np.bincount(prior.kind_of, used)
        typical = np.bincount(prior.kind_of, np.sqrt(used * squares)) / used_by_kind
        typical_df = _TYPICAL_DF * np.minimum(used_by_kind / n_of_kind, 1)
        pooled = squares + (typical_df * typical**2)[prior.kind_of]
        ratios = pooled / (used + typical_df[prior.kind_of])
        most = np.minimum(noise.largest_variance / dispersion, _UNPENALISED / information.clip(1))
        ratios = np.minimum(np.maximum(ratios, _FADED / information), most)
        prior = prior._replace(ratios=np.where(is_present, ratios, prior.ratios))
    return prior
