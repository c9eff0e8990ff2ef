from ._exact import hypergraph_size, resolve_sizing  # noqa: F401  # SHIM
