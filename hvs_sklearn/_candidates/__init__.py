"""Which sets are tested, and the screening of wide tables."""
