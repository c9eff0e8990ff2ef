"""What every stage uses: the packed list of sets, argument checks and parallel work."""
