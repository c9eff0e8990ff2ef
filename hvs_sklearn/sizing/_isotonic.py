from ._sampled import IsotonicSizing  # noqa: F401  # SHIM
