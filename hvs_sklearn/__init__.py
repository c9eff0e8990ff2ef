"""Feature selection that controls the false discovery rate when columns are correlated."""

from importlib.metadata import version as _version

from . import _stored, backends, datasets, metrics, plotting, sizing
from ._base.warning import AssumptionWarning
from ._selector import HypergraphSelector
from ._stepup.glsup import GLSUPResult, glsup
from .sizing._choice import hypergraph_size

__all__ = [
    "AssumptionWarning",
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

__version__ = _version("hvs-sklearn")

_stored.register_old_names()
