"""What is kept of the curves and products: how likely each is, and the shapes that they give."""

from dataclasses import dataclass

import numpy as np

from ..._base.typing import Edge, Floats
from ..._nonlinear.effects import Effect, Shape, Span

# A set's evidence is for a curve, or for a product, if it has one with this probability. The ranks
# of a column are a close rival to its straight line, so curves need more. Rules of thumb.
_SURE_OF_CURVE = 0.9
_SURE_OF_PRODUCT = 0.5
# Of a set's terms of one kind, those with this share of the likeliest's probability are named.
_NAMED_SHARE = 0.5


@dataclass(frozen=True)
class Term:
    """A curve of one design column or a product of two, their vertices, and its probability."""

    columns: Edge
    vertices: Edge
    probability: float


def effect_of(members: Edge, terms: list[Term]) -> Effect:
    """Name the terms that a set of vertices surely has, likeliest first."""
    own = [term for term in terms if not set(term.vertices).isdisjoint(members)]
    named = []
    for n_columns, sure in ((2, _SURE_OF_PRODUCT), (1, _SURE_OF_CURVE)):
        alike = [term for term in own if len(term.columns) == n_columns]
        probabilities = [term.probability for term in alike]
        if sum(probabilities) >= sure:
            named += [t for t in alike if t.probability >= _NAMED_SHARE * max(probabilities)]
    named.sort(key=lambda term: -term.probability)
    return Effect(tuple(term.columns for term in named))


@dataclass(frozen=True)
class OtherFactor:
    """The other design column of a product: a few of its values, and the factor at each."""

    column: int
    values: Floats
    factors: Floats
    # The factor at the column's median.
    usual: float


@dataclass(frozen=True)
class Profile:
    """A design column's effect, given that its vertex is active, as a sum of parts.

    Part i is ``parts[i]`` at the ascending ``values``, times ``others[i]`` if it is a product,
    times a coefficient. The coefficients have ``means`` and ``covariances`` for each predictor.
    """

    values: Floats
    parts: Floats
    others: list[OtherFactor | None]
    means: Floats
    covariances: Floats

    def shape(self, span: Span, partner: Edge) -> Shape:
        """Return the effect over a span, at a few values of the partner's design columns."""
        inside = (self.values > span.low) & (self.values < span.high)
        values = np.union1d(self.values[inside], span)
        parts = np.array([np.interp(values, self.values, part) for part in self.parts])
        parts -= parts[:, [values.searchsorted(span.reference)]]
        partner_values, factors = self._hold(partner)
        loadings = factors[:, None, :] * parts.T
        variances = np.einsum("hvi,pij,hvj->phv", loadings, self.covariances, loadings)
        return Shape(
            values=values,
            partner_values=partner_values,
            effects=np.einsum("hvi,pi->phv", loadings, self.means),
            errors=np.sqrt(np.abs(variances)),
            df=np.full(variances.shape, np.inf),
        )

    def _hold(self, partner: Edge) -> tuple[Floats, Floats]:
        """Return where the partner is held, and there the other factor of each part."""
        usual = [1.0 if other is None else other.usual for other in self.others]
        held = {
            i: other for i, other in enumerate(self.others) if other and other.column in partner
        }
        if not held:
            return np.array([np.nan]), np.array([usual])
        is_category = len(partner) > 1
        values = np.arange(len(partner) + 1.0) if is_category else next(iter(held.values())).values
        factors = np.tile(usual, (len(values), 1))
        for part, other in held.items():
            at = 1.0 * (values == partner.index(other.column) + 1) if is_category else values
            factors[:, part] = np.interp(at, other.values, other.factors)
        return values, factors
