"""Ways to compute σ, the number of discoveries that a hypergraph is worth."""

from ._base import Size, Sizing
from ._exact import AutoSizing, ExactSizing
from ._sampled import ImportanceSizing, IsotonicSizing, NestedSizing

__all__ = [
    "AutoSizing",
    "ExactSizing",
    "ImportanceSizing",
    "IsotonicSizing",
    "NestedSizing",
    "Size",
    "Sizing",
]
