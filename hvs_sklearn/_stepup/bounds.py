from .glsup import highest_cutoff  # noqa: F401  # SHIM
