"""Trajectories. From the outside in:

`integrate`, `hitting`   the public calls, with their `arguments`, `schedule` and `trajectory`
`derivatives/`           both modes of differentiation, by the variational equations
`driver/`                a run as a series of segments, each one call of `diffrax.diffeqsolve`
`steppers/`              the methods, the choice among them, and the step size
`events/`                where the drift is not smooth
`system`, `problem`      what is integrated; a `segment` is the view of it within one call

Only the first three folders import diffrax, and the public calls import those when first used.
"""
