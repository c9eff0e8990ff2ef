from .glsup import DEPENDENCES, FLOOR, proved_slope  # noqa: F401  # SHIM
