"""Models with a random intercept per group."""
