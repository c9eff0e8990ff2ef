"""Controls for the tails, where a function of ranks is flat and a true effect often is not.

A true x² or log x leaves a few large residuals under a curve in the ranks, and a column that
follows those would be found for them. As evidence, such features would rest on those few rows, so
they serve only as controls.
"""

from itertools import combinations

from .._base.typing import Ints
from .terms import NORMAL_SCORES, VALUES, Factor, Term, Terms, product, single

# The powers of a column's values and of its normal scores, which for a lognormal one are its log.
_POWERS = {VALUES: (2, 3), NORMAL_SCORES: (1, 2, 3)}
# Up to this many curves, and as many products, get such controls. Those chosen first are strongest.
_MOST_TERMS = 10
# If any product was chosen, so do the pairs among this many of the strongest columns.
_N_PAIRED = 3


def tail_terms(chosen: Terms, strongest: Ints) -> list[Term]:
    """Return the chosen curves and products again, in the columns' values and normal scores."""
    curved = [term.columns for term in chosen.terms if len(term.columns) == 1][:_MOST_TERMS]
    joint = [term for term in chosen.terms if len(term.columns) > 1][:_MOST_TERMS]
    products = [feature for term in joint for feature in term.features]
    if products:
        pairs = combinations(strongest[:_N_PAIRED].tolist(), 2)
        products += [product(*pair).features[0] for pair in pairs]
    terms = []
    for scale, powers in _POWERS.items():
        for (column,) in curved:
            terms += [single((Factor(column, power, scale),)) for power in powers]
        for feature in dict.fromkeys(products):
            terms.append(single(tuple(factor._replace(scale=scale) for factor in feature)))
    return list(dict.fromkeys(terms))
