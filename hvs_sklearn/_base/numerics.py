"""Guards against rounding and division by zero. No result depends on their exact values."""

# Stands in for a divisor of zero.
TINY = 1e-300
# The same, for a divisor that is squared or multiplied by others later, and must not underflow.
SMALL = 1e-100
