"""A schedule that repeats."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from .._errors import ModelError
from .._model.dynamics import Dynamics
from .._model.params import as_floats, known_value, shaped_like
from .._numerics.arrays import magnitude, uniform
from .._numerics.compiling import jit_briefly
from .._numerics.program import Program

_SAMPLES = 4096  # times in a period, none of which is a round number
_LATER = 1, 2, 3, 7, 30, 365  # periods, after which they are compared
_SAME = 1e-9  # of a parameter's size, for each period


class Forcing(NamedTuple):
    schedule: dict[str, Program]
    period: float

    def samples(self, turns: int = 0) -> dict[str, np.ndarray]:
        """The values at times throughout a period, after so many others."""
        shares = (np.arange(_SAMPLES) + uniform((_SAMPLES,), 0, np)) / _SAMPLES
        return jax.device_get(_sampled(self.schedule, self.period * (turns + shares)))

    def averaged(self, dynamics: Dynamics) -> Dynamics:
        """With each scheduled parameter at about its mean."""
        values, old = self.samples(), dynamics.params
        means = {name: shaped_like(old[name], values[name].mean(axis=0), name) for name in values}
        return dynamics.with_params(means)


@jit_briefly
def _sampled(schedule: dict[str, Program], times: Array) -> dict[str, Array]:
    return {name: jax.vmap(function)(times) for name, function in schedule.items()}


def read_forcing(schedule: dict[str, Program], period: Any) -> Forcing | None:
    if period is None and not schedule:
        return None
    if period is None or not schedule:
        raise ModelError(
            "A periodic steady state needs both a schedule and its period, as in "
            "schedule={'arrival': demand}, period=24. The period of a free oscillation is found."
        )
    length = known_value(as_floats(period, "period"))
    if length is None or length.ndim or not 0 < length < np.inf:
        raise ModelError(f"period is {period}, but must be one fixed and positive number.")
    first = (forcing := Forcing(schedule, float(length))).samples()
    for turns in _LATER:
        for name, later in forcing.samples(turns).items():
            if not (change := abs(later - first[name]).max()) <= turns * _SAME * magnitude(later):
                raise ModelError(
                    f"The schedule of {name!r} does not repeat with the period {length:g}: after "
                    f"{turns * length:g} it differs by up to {change:.3g}. Pass its true period, "
                    f"or write it as a function of t % {length:g}."
                )
    return forcing
