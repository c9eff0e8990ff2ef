"""# SHIM: use `_inputs/effective_size.py`."""

from ..._inputs.effective_size import are_few, effective_length, effective_size  # noqa: F401


def rows_worth(sample, offers):  # SHIM: effective_size(sample, offers.groups)
    """Count whatever limits the test."""
    return effective_size(sample, offers.groups)
