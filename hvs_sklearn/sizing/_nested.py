from ._sampled import NestedSizing  # noqa: F401  # SHIM
