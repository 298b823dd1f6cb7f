"""The pair approximation's equilibrium, with no cut-off.

The unknown z[i, d] is the chance that a queue of length i has a neighbour of length i + d. These
numbers are of size 1 however deep in the tail, and stop depending on i there. The law of one queue
follows from π[i + 1] = 2ρ·q[i]·π[i], where q[i] is the chance of winning a job; so it is accurate
in relative terms, and geometric beyond the rows that are solved for.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .. import _limits as limits
from .._tolerances import NEAR_ZERO, TINY
from ._queues import Solved

_REACH = 63  # the greatest difference between neighbours; the chance falls like 0.6^d on a ring
_GAPS = np.arange(-_REACH, _REACH + 1)
_SHORTER = (np.sign(_GAPS) + 1) / 2
_MOST_ROUNDS = 8000  # of 50 sweeps; they grow like 1/(1 − ρ)
_SETTLED = 1e-13  # the relative change in a round at which the iteration ends
_LEAST_EXTRAPOLATED = 1e-12  # the ratio of two smaller changes is mostly rounding
_MOST_RATIO = 0.97  # of two changes, which keeps an extrapolation within about 30 rounds
_IDLE_SLACK = 1e-8  # the relative error in the idle share of a solution that is accepted
_LEAST_LOAD = 1e-40  # at exactly 0 no queue is long, and the conditional laws would be 0/0


@functools.lru_cache(4)
def packing(levels: int) -> tuple[np.ndarray, np.ndarray]:
    """The shorter and the longer length of each unordered pair."""
    limits.PAIR_LEVELS.require(levels, "The equilibrium's metrics need no list.")
    high, low = np.tril_indices(levels)
    return low.astype(np.int32), high.astype(np.int32)


def _rows(degree: int) -> np.ndarray:
    # Only the ring has a tail that is both long and slow to become geometric.
    return np.arange(128 if degree == 2 else 64)[:, None]


def _sweep(z: Array, load: Array, k: int) -> Array:
    """One damped Jacobi sweep of the balance equations."""
    i = _rows(k)
    j, wins = i + _GAPS, jnp.sum(z * _SHORTER, axis=1, keepdims=True)
    own = (_SHORTER + (k - 1) * wins) / k * (_GAPS > -_REACH)
    other = (1 - _SHORTER + (k - 1) * wins[j.clip(0, i.size - 1), 0]) / k * (_GAPS < _REACH)
    leaving = (
        2 * load * (own + other) + 1.0 * (i > 0) * (_GAPS < _REACH) + (j > 0) * (_GAPS > -_REACH)
    )
    entering = (
        jnp.pad((z * own / wins)[:-1, 1:], ((1, 0), (0, 1)))
        + jnp.pad(jnp.vstack([z[1:], z[-1:]])[:, :-1], ((0, 0), (1, 0))) * 2 * load * wins
        + jnp.pad((z * other)[:, :-1], ((0, 0), (1, 0))) * 2 * load
        + jnp.pad(z[:, 1:], ((0, 0), (0, 1)))
    )
    new = 0.1 * z + 0.9 * jnp.where(j >= 0, entering / jnp.where(j >= 0, leaving, 1.0), 0.0)
    return new / new.sum(axis=1, keepdims=True)


def _iterate(k: int, load: Array) -> Array:
    def again(state: tuple) -> tuple:
        z, before, rounds = state
        new = lax.fori_loop(0, 50, lambda _, z: _sweep(z, load, k), z)
        change = lax.stop_gradient(jnp.max(jnp.abs((new @ _SHORTER) / (z @ _SHORTER) - 1)))
        # Under heavy load, every fourth round extrapolates the slowest mode, by Aitken's rule.
        ratio = jnp.minimum(change / before, _MOST_RATIO)
        gain = jnp.where(
            (rounds % 4 == 3) & (change > _LEAST_EXTRAPOLATED) & (load > 0.5),
            ratio / (1 - ratio),
            0.0,
        )
        ahead = new + gain * (new - z)
        return jnp.where((gain > 0) & (ahead > new / 2), ahead, new), change, rounds + 1

    start = (_rows(k) + _GAPS >= 0) * 0.5 ** np.abs(_GAPS) * jnp.where(_GAPS > 0, load, 1.0)
    start /= start.sum(axis=1, keepdims=True)

    def unsettled(state: tuple) -> Array:
        return (state[1] > _SETTLED) & (state[2] < _MOST_ROUNDS)

    return lax.while_loop(unsettled, again, (start, 1.0, 0))[0]


def _in_any_mode(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """A function of one number, whose derivatives come by forward mode even under `grad`."""
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple, tangents: tuple) -> tuple:
        slope = _in_any_mode(lambda x: jax.jvp(function, (x,), (jnp.ones(()),))[1])
        return wrapped(*primals), slope(*primals) * tangents[0]

    return wrapped


class PairEquilibrium(Solved):
    @property
    def _busy(self) -> Array:
        return self.load + _LEAST_LOAD

    def solution(self) -> Array:
        z = _in_any_mode(functools.partial(_iterate, self.queues.degree))(self._busy)
        # The iteration does not use that a server idles for the share 1 − ρ, so that checks it.
        idle = self._law(z, jnp.zeros(1, int))[0]
        return z * jnp.where(jnp.abs(idle / (1 - self.load) - 1) < _IDLE_SLACK, 1.0, jnp.nan)

    def initial_state(self) -> Array:
        return jnp.zeros((_rows(self.queues.degree).size, _GAPS.size))

    def drift(self, z: Array) -> Array:
        return _sweep(z, self._busy, self.queues.degree) - z

    def _head(self, z: Array) -> tuple[Array, Array]:
        """π on the rows of z, and its ratio from there on."""
        ratios = 2 * self.load * (z @ _SHORTER)
        head = jnp.cumprod(jnp.append(1.0, ratios[:-1]))
        return head / (head[:-1].sum() + head[-1] / (1 - ratios[-1])), ratios[-1]

    def _law(self, z: Array, levels: Any) -> Array:
        head, ratio = self._head(z)
        beyond = jnp.maximum(levels - head.size + 1, 0)
        return head[levels - beyond] * jnp.exp(beyond * jnp.log(ratio + NEAR_ZERO))

    def tail(self, z: Array, levels: Array) -> Array:
        head, ratio = self._head(z)
        between = jnp.sum(head[:-1] * (jnp.arange(head.size - 1) >= levels[:, None]), axis=1)
        return between + self._law(z, jnp.maximum(levels, head.size - 1)) / (1 - ratio)

    def metrics(self, z: Array) -> dict[str, Array]:
        head, ratio = self._head(z)
        last, rest = head.size - 1, head[-1] / (1 - ratio)
        mean = jnp.arange(last) @ head[:-1] + rest * (last + ratio / (1 - ratio))
        return {"queue_length": self._law(z, jnp.arange(self.queues.cutoff)), "mean_queue": mean}

    def lift(self, z: Array) -> Array:
        low, high = packing(self.queues.cutoff)
        given = z[np.minimum(high, len(z) - 1), np.maximum(low - high + _REACH, 0)]
        return self._law(z, high) * given * (1 + (low < high)) * (high - low <= _REACH)

    def restrict(self, x: Array) -> Array:
        return self.initial_state()  # `solution` needs no start

    def sparse_jacobian(self, z: Array) -> tuple[Any, int]:
        """In the unknowns δy/√y, then √π·δq for each level, then the total mass."""
        import scipy.sparse

        size, k, load = self.queues.cutoff, self.queues.degree, float(self._busy)
        given, row = np.asarray(z), np.minimum(np.arange(size), len(z) - 1)
        wins = (given @ _SHORTER)[row]
        log_law = np.cumsum(np.log(np.r_[float(self._head(z)[0][0]), 2 * load * wins[:-1]]))
        high, gap = np.nonzero(np.arange(size)[:, None] >= np.arange(_REACH + 1))
        log_y = log_law[high] + np.log(given[row[high], _REACH - gap] + TINY)
        n, entries = len(high), []
        index = np.full((size + 1, _REACH + 2), -1)
        index[high, gap] = pair = np.arange(n)

        def add(rows: Any, columns: Any, values: Any) -> None:
            entries.append(np.broadcast_arrays(rows, columns, values))

        for a, b in [(high, high - gap), (high - gap, high)]:  # the end that moves, and the other
            for step in (1, -1):
                to = index[np.maximum(a + step, b), np.abs(a + step - b)]
                ok = (to >= 0) & (a + step >= 0)
                here, to, lower, partner = pair[ok], to[ok], np.minimum(a, a + step)[ok], b[ok]
                rise = 2 * load / k * ((np.sign(partner - lower) + 1) / 2 + (k - 1) * wins[lower])
                add(here, here, -rise if step == 1 else -1.0)
                add(here, to, (1.0 if step == 1 else rise) * np.exp((log_y[to] - log_y[here]) / 2))
                source = log_y[here if step == 1 else to] - (log_y[here] + log_law[lower]) / 2
                add(here, n + lower, -step * 2 * load * (k - 1) / k * np.exp(source))
            excess = ((np.sign(b - a) + 1) / 2 - wins[a]) / (1 + (gap == 0))
            add(n + a, pair, excess * np.exp((log_y - log_law[a]) / 2))
        # Letting the total mass decay fast moves its zero eigenvalue out of the way.
        add(n + size, pair, (1 + (gap > 0)) * np.exp(log_y / 2))
        add(pair, n + size, -8 * np.exp(log_y / 2))
        add(n + np.arange(size + 1), n + np.arange(size + 1), -1.0)
        rows, columns, values = map(np.concatenate, zip(*entries))
        return scipy.sparse.coo_array((values, (rows, columns))), n
