"""Guards against rounding and division by zero, for the whole package.

Each lies orders of magnitude above the rounding error of doubles, and below anything that data can
mean. No result depends on its exact value.
"""

import numpy as np

EPS = float(np.finfo(float).eps)

# Stands in for a divisor of zero.
TINY = 1e-300
# The same, for a divisor that is squared or multiplied by others later, and must not underflow.
SMALL = 1e-100
# The same, in single precision.
SINGLE_TINY = 1e-30

# Results of order 1 that agree to so many places are equal but for rounding, and so are any that
# differ by less than this share.
DECIMALS = 9
ROUNDING = 10.0**-DECIMALS
# The same share, for what went through single precision, a square root or an iterative fit.
COARSE_ROUNDING = 1e-6

# A unit vector adds nothing to a span once less than this is left of its length.
NEGLIGIBLE = 1e-8
# The same for its squared length, where that is found by subtraction, which keeps fewer digits.
SPENT = 1e-10
# The floor under a variance of standardised data, which keeps a perfect fit's statistics finite.
LEAST_VARIANCE = 1e-12
