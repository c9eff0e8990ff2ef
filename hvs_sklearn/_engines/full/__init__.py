"""Testing each set given all the other columns."""
