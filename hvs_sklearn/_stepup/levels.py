from .qvalues import EXACT_UP_TO, smallest_levels  # noqa: F401  # SHIM
