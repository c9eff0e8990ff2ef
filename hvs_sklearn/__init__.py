"""Feature selection that controls the false discovery rate when columns are correlated."""

from importlib import metadata as _metadata

from . import _stored, backends, datasets, metrics, plotting, sizing
from ._base.diagnostic import AssumptionWarning
from ._selector import HypergraphSelector
from ._stepup.glsup import GLSUPResult, glsup
from ._stored.old_formats import register_old_formats as _register_old_formats
from .sizing._exact import hypergraph_size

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

try:
    __version__ = _metadata.version("hvs-sklearn")
except _metadata.PackageNotFoundError:
    # A source tree that is imported without being installed.
    __version__ = "0+unknown"

_stored.register_kinds()
_register_old_formats()
