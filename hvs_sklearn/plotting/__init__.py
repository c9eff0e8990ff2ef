"""Four figures, for any fitted selector. They need the ``plot`` extra."""

from ._effects import plot_effects
from ._hypergraph import plot_hypergraph
from ._selection import plot_selection
from ._sizing import plot_sizing

__all__ = ["plot_effects", "plot_hypergraph", "plot_selection", "plot_sizing"]
