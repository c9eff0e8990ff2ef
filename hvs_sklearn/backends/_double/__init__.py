"""Double selection: testing each set on all rows, given a few controls."""
