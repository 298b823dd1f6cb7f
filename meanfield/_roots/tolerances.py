"""The tolerances that the root finders and the verifier share. None has a unit."""

# An entry this far below its scale is as good as zero. The tail of a queue may reach any depth, and
# no choice of units in use reaches this one.
AS_ZERO = 1e-60
# A residual within this many times its bound of first order is taken for rounding.
SAFETY = 8
# A drift may be less accurate than its bound, as one with a solver inside is. It still passes if
# Newton's correction is under this share of each entry, and the residual is of that order too.
ACCURACY = 1e-10
# A multiple root has no error bound of first order. Rounding moves a fourfold one by this share.
MULTIPLE_ROOT = 1e-4
# A step's norm is relative to each entry, but an entry under this share of its scale counts as
# that large: it may be on its way to zero, or from it.
STEP_FLOOR = 0.02
# A step stops short of a bound by this share of the way, for the flow may never leave that face.
MARGIN = 0.01
