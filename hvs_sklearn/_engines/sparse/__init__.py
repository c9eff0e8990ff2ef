"""The sparse posterior: sets from a sample of the models in which few columns matter."""
