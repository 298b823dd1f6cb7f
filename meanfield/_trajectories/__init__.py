"""Trajectories. From the outside in:

`integrate`, `hitting`   the public calls, with `arguments`, `failures` and `trajectory`
`derivatives`            both modes of differentiation, by the `variational` equations
`solve`, `stretches`     the loop over segments, from `run` to `solution`
`segments`               one call of `diffrax.diffeqsolve`, on a `piece` of the `problem`
`switching`              the choice between the `explicit` and `rosenbrock` solvers
`control`, `review`      the step size, and when to give up
`switches`, `events`     where the drift is not smooth, and `sliding` along such a place
"""
