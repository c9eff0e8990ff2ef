"""The ways in which a column can matter besides its line, and whether the data show any."""

from typing import NamedTuple

import numpy as np

from .._algebra.linalg import squared_norms
from .._base.numerics import COARSE_ROUNDING, TINY
from .._base.setlist import SetList
from .._base.typing import Floats, Ints
from ..backends._calibration import chi2_tail, f_tail
from .basis import CURVE, PRODUCT, RANK, Basis
from .working import Moments

# The kinds of block that can be evidence, in the order of every array over them.
TESTED_KINDS = (RANK, CURVE, PRODUCT)
# A p-value counts as no larger than this, so that it cannot cancel a small one.
_LARGEST_PVALUE = 0.99
# A block is a rival of a line if it explains this share of what the line does.
_RIVALRY = 0.5


class Alternatives(NamedTuple):
    """Runs of terms that are tested together, each with its block and place in `TESTED_KINDS`.

    A curve is tested with its ranks, both up to its square and whole, as in Neyman's (1937) smooth
    test. The ``weights`` of all that one column could have sum to 1 at most, kind by kind.
    """

    terms: SetList
    blocks: Ints
    kinds: Ints
    weights: Floats

    @classmethod
    def of(cls, basis: Basis, n_partners: int) -> "Alternatives":
        """List them, given how many partners a column could have in a product."""
        found: list[tuple[range, int, float]] = []
        start = 0
        for index, block in enumerate(basis.blocks):
            stop = start + len(block.terms)
            if block.kind == RANK:
                found.append((range(start, stop), index, 1.0))
            elif block.kind == CURVE:
                # Its column's ranks are the term before it.
                ends = sorted({start + 1, stop})
                found += [(range(start - 1, end), index, 1 / len(ends)) for end in ends]
            elif block.kind == PRODUCT:
                # Either of a pair can be squared, and a plain product is the likelier.
                is_plain = all(factor.degree == 1 for factor in block.terms[0])
                found.append((range(start, stop), index, (0.8 if is_plain else 0.1) / n_partners))
            start = stop
        blocks = np.array([index for _, index, _ in found], dtype=int)
        return cls(
            terms=SetList.from_sets(terms for terms, _, _ in found),
            blocks=blocks,
            kinds=np.array([TESTED_KINDS.index(basis.blocks[each].kind) for each in blocks], int),
            weights=np.array([weight for _, _, weight in found]),
        )


def to_cauchy(pvalues: Floats) -> Floats:
    """Turn p-values into Cauchy variables, whose weighted mean is one too (Liu and Xie, 2020)."""
    return 1 / np.tan(np.pi * np.clip(pvalues, TINY, _LARGEST_PVALUE))


def from_cauchy(values: Floats) -> Floats:
    """Return the p-values of Cauchy variables."""
    return np.arctan2(1, values) / np.pi


def coefficients_of(terms: Ints, n_predictors: int) -> Ints:
    """Return the positions of some terms' coefficients, along the last axis."""
    positions = terms[..., None] * n_predictors + np.arange(n_predictors)
    return positions.reshape(*terms.shape[:-1], terms.shape[-1] * n_predictors)


def whitening_of(information: Floats, lengths: Floats) -> Floats:
    """Return orthonormal contrasts for each of a stack of information matrices, as rows.

    A direction that keeps next to nothing of its terms' ``lengths`` gets a row of zeros.
    """
    values, vectors = np.linalg.eigh(information)
    is_seen = values > COARSE_ROUNDING * lengths.max(axis=1, keepdims=True)
    factors = is_seen / np.sqrt(np.maximum(values, TINY))
    return vectors.transpose(0, 2, 1) * factors[:, :, None]


class Signs(NamedTuple):
    """Each alternative's p-value given all the lines, and with the line that it rivals left out."""

    given_lines: Floats
    as_rival: Floats


def signs_of_bends(
    basis: Basis, alternatives: Alternatives, moments: Moments, dispersions: Floats, strong: Ints
) -> Signs:
    """Test each alternative against the straight lines, given each block's dispersion.

    A column that follows another's curve explains most of that curve by its own line. So each
    alternative is also tested in the place of each of the ``strong`` columns' lines.
    """
    n_predictors = moments.n_predictors
    # Every variable's coordinate along each of those lines' fitted effects.
    directions = moments.slopes[strong].reshape(len(strong), n_predictors, len(moments.along))
    along = np.linalg.qr(directions.transpose(0, 2, 1)).Q.transpose(0, 2, 1) @ moments.along
    effects = np.sqrt(squared_norms(along[:, :, -1]))
    overlaps = np.einsum("sk,skv->sv", along[:, :, -1] / effects[:, None], along)
    is_own = basis.touching(SetList.combinations(strong, 1))

    signs = Signs(*np.ones((2, len(alternatives.blocks))))
    for positions, terms in alternatives.terms.by_size():
        own = coefficients_of(terms, n_predictors)
        dispersion = dispersions[alternatives.blocks[positions]]
        information = moments.left[own[:, :, None], own[:, None]]
        whitening = whitening_of(information, moments.lengths[own])
        df = np.maximum(whitening.any(axis=2).sum(axis=1), 1)
        scores = np.einsum("mab,mb->ma", whitening, moments.left[own, -1])
        statistics = squared_norms(scores) / dispersion
        signs.given_lines[positions] = f_tail(statistics, df, moments.noise.df)

        # Without a line, a term also takes up what it overlaps of that line's effect. Its
        # information gains the overlap too, which Sherman and Morrison's formula takes out again.
        shared = np.einsum("mab,smb->sma", whitening, overlaps[:, own])
        scores = scores + shared * effects[:, None, None]
        crossed = np.sum(shared * scores, axis=2)
        gains = squared_norms(scores) - crossed**2 / (1 + squared_norms(shared))
        is_rival = gains - df * dispersion > _RIVALRY * effects[:, None] ** 2
        is_rival &= ~is_own[:, terms[:, 0]]
        best = np.max(gains * is_rival, axis=0, initial=0)
        signs.as_rival[positions] = chi2_tail(best / dispersion, df)
    return signs
