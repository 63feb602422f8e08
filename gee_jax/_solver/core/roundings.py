"""The margins by which the solver keeps clear of rounding.

All but the last count roundings. One rounding is machine epsilon times the size of the number.
"""

# The result of a few operations errs by about this many.
TYPICAL_ROUNDINGS = 2
# A number within this many of zero may be nothing but rounding.
NOISE_ROUNDINGS = 16
# Cancellation inside the user's functions may amplify rounding, but seldom to more than this many.
AMPLIFIED_ROUNDINGS = 1000
# A sum of a method's weights that is whole in exact arithmetic misses that by under this share.
WEIGHT_ROUNDING = 1e-14
