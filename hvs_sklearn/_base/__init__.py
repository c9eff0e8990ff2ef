"""What every stage uses: lists of sets, checks, warnings, and the running of long work."""
