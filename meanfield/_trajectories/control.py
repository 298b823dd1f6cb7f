"""The step size controller: what error each entry is allowed, and when to give up."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import equinox as eqx
import jax.numpy as jnp
import optimistix as optx
from jax import Array, lax

from .._numerics.arrays import EPS, select
from .._numerics.compiling import bounded
from .review import SHORT_STEP, tolerated_at_cutoff
from .steps import SUCCESS, Estimate

# The next step is within these factors of the last, and this share of the longest that would pass.
_MIN_FACTOR, _MAX_FACTOR = 0.1, 10.0
_SAFETY, _SMOOTHED_SAFETY = 0.9, 0.96
_STRETCHED = 1.01  # the most by which a step is lengthened to land on the end
_LEAST_ERROR = 1e-3  # in tolerances: a smaller one says nothing about the next
_WORST_SHARE = 0.2  # of the worst entry's error, below which the mean square cannot hide it

# An entry that was once this many times atol keeps a relative accuracy of _DECAY_SLACK·rtol, down
# to _DEEPEST·atol: an epidemic can fall to 1e-30, and returns at a time that depends on how low.
_MATTERED = 1e3
_DECAY_SLACK = 30
_DEEPEST = 1e-90
_ROUNDINGS = 10  # no entry is asked for less than this many rounding errors


class Control(NamedTuple):
    h: Array  # the step to try next
    error: Array  # of the last accepted step
    peak: Array  # of each entry; infinite for one that was given, NaN once it is negative
    edge_mass: Array  # the most so far
    steps: Array


class Controller(diffrax.AbstractAdaptiveStepSizeController):
    """A PI controller. Unlike diffrax's, each entry has its own absolute tolerance, which follows
    it down, the order may change between steps, and no step may leave the state space."""

    rtol: Array
    atol: Array
    first: Control
    longest: Any
    end: Array

    norm: ClassVar[Any] = staticmethod(optx.rms_norm)  # type: ignore[misc]

    def wrap(self, direction: Any) -> "Controller":
        return self

    def init(self, terms: Any, t0: Any, *_: Any) -> tuple[Array, Control]:  # type: ignore[override]
        return self._reaching(t0, jnp.minimum(self.first.h, self.longest)), self.first

    @bounded
    @eqx.filter_jit  # diffrax traces a step three times
    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Any,
        t1: Any,
        y0: Array,
        y1: Array,
        piece: Any,
        estimate: Estimate,
        _: Any,
        state: Control,
    ) -> tuple:
        y0, y1, piece, estimate = lax.stop_gradient((y0, y1, piece, estimate))
        h, elapsed = t1 - t0, piece.clock(t1) - piece.problem.ts[0]
        reached, landing = estimate.cut or (t1, y1)
        x1, speeds = piece.state(landing), jnp.abs(piece.state(y1 - y0)) / h
        rounding = estimate.rounding + EPS * elapsed * speeds
        atol = self._following_decay(state, piece.state(y1), rounding)
        error = jnp.maximum(self._error(y0, y1, estimate.error, atol), estimate.least)
        error = jnp.fmax(error, jnp.fmax(*piece.violation(reached, x1)))
        keep = error <= 1
        next_h = h * _step_factor(error, state.error, estimate)
        next_h = jnp.where(keep & (h < state.h), jnp.maximum(next_h, state.h), next_h)  # a cut step
        next_h = jnp.minimum(next_h, jnp.minimum(estimate.longest, self.longest))
        accepted = t1, jnp.maximum(error, _LEAST_ERROR), piece.edge_mass(x1), x1
        t, error, mass, x = select(keep, accepted, (t0, state.error, 0.0, piece.state(y0)))
        peak = self._peak(state.peak, x, h < SHORT_STEP * elapsed)
        slows = (next_h < SHORT_STEP * elapsed) & (SHORT_STEP * elapsed <= state.h)
        state = Control(next_h, error, peak, jnp.maximum(state.edge_mass, mass), state.steps + 1)
        ends = (t >= self.end) | slows | ~(next_h > SHORT_STEP * t) | (keep & (estimate.ends > 0))
        ends |= mass > tolerated_at_cutoff(self.rtol, self.atol)
        result = diffrax.RESULTS.where(ends, diffrax.RESULTS.event_occurred, SUCCESS)
        return keep, t, self._reaching(t, next_h), False, state, result

    def _reaching(self, t: Array, h: Array) -> Array:
        """The end of a step, which is stretched a little rather than leave a sliver."""
        return jnp.where(t + _STRETCHED * h < self.end, t + h, self.end)

    def _peak(self, peak: Array, x: Array, short_step: Array) -> Array:
        if not peak.ndim:
            return peak
        lost = short_step & (jnp.abs(x) < _DEEPEST * self.atol)  # and no longer worth short steps
        return jnp.where(x < -self.atol, jnp.nan, jnp.where(lost, 0, jnp.maximum(peak, x)))

    def _following_decay(self, state: Control, x: Array, rounding: Array) -> Array:
        if not state.peak.ndim:
            return self.atol
        tight = _DECAY_SLACK * self.rtol * jnp.abs(x) + _ROUNDINGS * rounding + _DEEPEST * self.atol
        return jnp.where(state.peak > _MATTERED * self.atol, jnp.fmin(self.atol, tight), self.atol)

    def _error(self, y0: Array, y1: Array, error: Array, atol: Array) -> Array:
        """In tolerances, for the worst of the state and its derivatives, which are further rows."""
        sizes = jnp.maximum(jnp.abs(y0), jnp.abs(y1)).reshape(-1, atol.size)
        sizes = jnp.maximum(sizes, sizes[0])
        atol = jnp.where(jnp.arange(len(sizes))[:, None] == 0, atol, self.atol)
        ratios = error.reshape(sizes.shape) / (atol + self.rtol * sizes)
        ratios = jnp.where(jnp.isfinite(ratios + sizes), ratios, jnp.inf)
        return jnp.maximum(jnp.sqrt(jnp.mean(ratios**2, axis=1).max()), _WORST_SHARE * ratios.max())


def _step_factor(error: Array, last_error: Array, estimate: Estimate) -> Array:
    """Hairer and Wanner II, (IV.2.43); after a rejection or a tiny error, the plain rule."""
    gain = jnp.where((error > _LEAST_ERROR) & (error <= 1), estimate.smoothing, 0.0)
    exponent = (gain * jnp.log(last_error) - (1 - 0.75 * gain) * jnp.log(error)) / estimate.order
    safety = jnp.where(gain > 0, _SMOOTHED_SAFETY, _SAFETY)
    return jnp.clip(safety * jnp.exp(exponent), _MIN_FACTOR, _MAX_FACTOR)
