from ._sampled import ImportanceSizing  # noqa: F401  # SHIM
