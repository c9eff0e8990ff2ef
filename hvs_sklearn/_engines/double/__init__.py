"""Testing each set given a few controls. The tests themselves are a backend's."""
