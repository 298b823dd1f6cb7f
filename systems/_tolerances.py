"""The thresholds that several systems share. One that a single module uses is at its top."""

# The ends of the range of floats, with room for a few more operations.
TINY = 1e-300  # less counts as underflow; added to a divisor, it keeps 0/0 away
HUGE = 1e300  # stands for infinity, where that would give NaN
FAR = 1e250  # the same, for a value that is still to be multiplied by a rate
NEAR_ZERO = 1e-100  # stands for zero in a divisor or a logarithm; its square is still in range
LOG_HUGE = 700.0  # about the largest argument of exp that is in range

# Shares of a value's size.
LAST_DIGITS = 1e-14  # two values this near differ by rounding alone
NEGLIGIBLE = 1e-9  # far above the rounding of a long computation, and below any real difference

# In a function that is 0/0 at zero, four terms of its series are exact to rounding below this.
SERIES_RADIUS = 1e-4
