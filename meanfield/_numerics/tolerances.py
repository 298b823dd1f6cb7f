"""The thresholds that several modules share. One that a single module uses is at its top."""

from .arrays import EPS

# The ends of the range of floats, with room for a few more operations.
TINY = 1e-300  # less counts as underflow; added to a divisor, it keeps 0/0 away
HUGE = 1e300  # stands for infinity, where that would give NaN
FAR = 1e250  # the same, for a value that is still to be multiplied by a rate

# Shares of a value's size.
ROUNDING = 64 * EPS  # what a short sum or product may be off by
LAST_DIGITS = 1e-14  # two values this near differ by rounding alone
NEGLIGIBLE = 1e-9  # far above the rounding of a long computation, and below any real difference
