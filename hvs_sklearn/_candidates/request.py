from .sets import Request, check_limit, read_request  # noqa: F401  # SHIM
