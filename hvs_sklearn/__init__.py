"""Feature selection that controls the false discovery rate when columns are correlated."""

from . import backends, datasets, metrics, plotting, sizing
from ._glsup import GLSUPResult, glsup
from ._selector import HypergraphSelector
from .sizing._choice import hypergraph_size

__all__ = [
    "GLSUPResult",
    "HypergraphSelector",
    "backends",
    "datasets",
    "glsup",
    "hypergraph_size",
    "metrics",
    "plotting",
    "sizing",
]
