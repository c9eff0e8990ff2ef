"""# SHIM: this whole folder goes. See `_diagnostics/` and `_base/diagnostic.py`."""
