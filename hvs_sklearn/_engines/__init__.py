"""The ways from a problem to rejected sets. Each has a folder, and a line in `choice.py`."""
