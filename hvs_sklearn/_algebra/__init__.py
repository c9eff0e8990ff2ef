"""One factorisation of the design, and sets of columns as linear restrictions."""
