"""The slopes, the step-up procedure, and which p-values it needs."""
