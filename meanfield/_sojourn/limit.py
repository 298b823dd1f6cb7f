"""A job's time at an equilibrium: the time until its tagged chain is absorbed.

The chain's rates are those of the limit. A finite size changes only the state in which it starts.
"""

import contextlib
import itertools
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._builders.jumping import LIMIT_SIZE
from .._equilibria.growth import grow
from .._equilibria.point import Equilibrium
from .._errors import ModelError, SolverError, Status, is_traced, unless
from .._finite.expansion import Moments, coefficient, first_term
from .._finite.refine import refine
from .._model.dynamics import Dynamics
from .._model.server import Server, chosen_groups
from .._numerics.arrays import AnyArray, take, uniform
from .._numerics.compiling import jit, untransformed
from .._numerics.tolerances import TINY
from .absorption import Absorption, absorption
from .law import Doubt, Sojourn
from .tagged import Chain, lumping_conditions, tagged_chain

# The relative error in a tail past which it comes with a warning.
_ACCURACY, _CORRECTED_ACCURACY = 1e-6, 1e-3
_MOST_CORRECTED = 0.5  # of the limit: after a greater first term, the next are not small
_EDGE_MASS = 1e-30  # leaves nine digits to a tail of about 1e-18
_MOST_LENGTHENED = 40_000  # states of a chain, which a longer cut-off may make four times as many
_LITTLE = 1e-6  # the share to which Little's law must hold: a high load amplifies the root's error
_NUDGE = 1e-3  # of a value: shows what depends on it, and seldom leaves a rate's domain
_HIDDEN_SIZES = 0.4 * 2.0 ** np.arange(12)  # a threshold on a queue matters at one of these
_SAME_RATE = 1e-12  # of their size: two formulas for one rate differ by no more

_CUT_SHORT = (
    "At t = {:.4g} the tail has a small absolute error, but may lack six digits: it is made by "
    "queues beyond the cut-off, or is too small to follow. For more, pass more levels."
)
_OVERCORRECTED = (
    "the correction is over half of the limit, so the terms after it are not small. Use a larger "
    "n, or mf.simulate(..., sojourns=True)."
)
_SHARED_SERVICE = (
    "A job's progress here depends on the rest of the population: through its rate of service, a "
    "meeting, or the later arrivals at its server. The term in 1/n is not known then. Measure the "
    "law instead, with mf.sojourn(mf.simulate(model, n, ts, sojourns=True))."
)
_NOT_LUMPED = (
    "At these values the jobs behind one matter to it, which could not be foreseen under jit or "
    "vmap. Call mf.sojourn outside those."
)
_NO_ARRIVALS = "No job arrives there at this equilibrium, so none has a delay."
_NOT_LITTLE = (
    "The law of the delay fails Little's law: its mean times the rate of arrivals is not the mean "
    "number of jobs. Some jobs never leave, or the model's queue_rates do not match its drift."
)


class _Load(NamedTuple):
    """A row for the jobs that are asked about, and one for all that share servers with them."""

    flux: Array  # of the arrivals, by the state in which they start
    jobs: Array  # for each server of the system


def at_equilibrium(eq: Equilibrium, group: Any, n: Array | None, title: str) -> Sojourn:
    """The law in the limit or, for the size `n`, that with its term in 1/n."""
    scope, chain = _scope(Dynamics(eq.model).server, group), _chain_at(eq)
    if n is None and not is_traced(eq._code) and chain.home.size <= _MOST_LENGTHENED:
        with contextlib.suppress(ModelError):  # a longer cut-off may be past a limit
            if (longer := grow(eq, negligible=_EDGE_MASS)) is not eq and longer.status is Status.OK:
                eq, chain = longer, _chain_at(longer)
                scope = _scope(Dynamics(eq.model).server, group)
    dynamics, x = Dynamics(eq.model), eq.x.ravel()
    if chain.is_lumped and is_traced(eq._code):
        x = unless(_breaks_lumping(*lax.stop_gradient((dynamics, x))), _NOT_LUMPED, x)
    rates, load, at_edge = _in_the_limit(dynamics, x, chain, scope)
    load = unless(load.flux[0].sum() == 0, _NO_ARRIVALS, load)
    loads = [load] if n is None else [load, _first_term(eq, chain, scope, n)]
    starts, means = _for_one_job(loads, at_edge)
    found = absorption(chain.transitions, rates, starts)
    found = unless(~_obeys_little(found.means, means), _NOT_LITTLE, found, SolverError)

    own, edge = np.eye(len(starts))[[0, -1]]
    doubt = _doubt(found, starts, edge / _ACCURACY, _ACCURACY, _CUT_SHORT)
    limit = Sojourn(found.law(own), doubt, f"limit{title}", None)
    return limit if n is None else _corrected(found, starts, n, limit, title)


def _corrected(found: Absorption, starts: Array, n: Array, limit: Sojourn, title: str) -> Sojourn:
    own, first, edge = np.eye(len(starts))[[0, 2, -1]]
    # The flux of the arrivals has a term in 1/n, and so has the total by which it is divided.
    term = (first - own * starts[2].sum()) / n
    if not is_traced(term) and abs(found.means @ term) > _MOST_CORRECTED * found.means[0]:
        warnings.warn(f"In the mean delay, {_OVERCORRECTED}", stacklevel=4)
    least = (1 - _MOST_CORRECTED) * own + edge / _CORRECTED_ACCURACY
    text = f"At t = {{:.4g}} the tail is beyond the cut-off, or {_OVERCORRECTED}"
    label = "with 1/n" if is_traced(n) else f"with 1/n at n = {float(n):g}"
    doubt = _doubt(found, starts, least, _CORRECTED_ACCURACY, text)
    return Sojourn(found.law(own + term), doubt, label + title, limit)


def _doubt(found: Absorption, starts: Array, least: Any, accuracy: float, text: str) -> Doubt:
    """A tail is in doubt below that from the combination `least` of the starts."""
    found, starts = lax.stop_gradient((found, starts))
    floor = jnp.where(found.left_out > TINY, found.left_out / accuracy, 0.0)
    return Doubt(text, floor, floor + least @ starts.sum(axis=1), found.law(least))


def _scope(server: Server, group: Any) -> np.ndarray:
    """The states whose arrivals are asked about, and those among which such jobs can move."""
    chosen, moves = chosen_groups(server.groups, group)[server.group], server.moves
    crosses = (moves.handed > 0) & (server.group[moves.landing] != server.group[moves.source])
    return np.stack([chosen, chosen | crosses.any()])


@jit
def _move_rates(dynamics: Dynamics, x: AnyArray, n: Any) -> Array:
    return dynamics.server_rates(x, n)[1]


def _probes(eq: Equilibrium) -> Iterator[tuple[Dynamics, np.ndarray]]:
    """Models and states at which to see how the rates are built. Under a transformation the
    parameters move too: a little, or over their whole range if their values are hidden."""

    def moved(size: float, leaf: Any) -> Any:
        u = uniform(np.shape(leaf), next(seeds), np)
        if is_traced(leaf):
            return size * (1 + u)
        return (value := np.asarray(leaf)) + _NUDGE * u * np.where(value, abs(value), 1)

    seeds = itertools.count()
    dynamics, x = lax.stop_gradient((Dynamics(eq.model), eq.x.ravel()))
    anywhere = uniform(x.shape, 0, np) / x.size
    nearby = anywhere if is_traced(x) else (1 - _NUDGE) * np.asarray(x) + _NUDGE * anywhere
    if not is_traced((dynamics, x)):
        yield dynamics, np.asarray(x)
    if not is_traced(eq.model):
        yield dynamics, nearby
        return
    for size in _HIDDEN_SIZES if is_traced(dynamics) else (1.0,):
        yield jax.tree.map(partial(moved, size), dynamics), nearby


def _chain_at(eq: Equilibrium) -> Chain:
    server = Dynamics(eq.model).server
    conditions, probes = lumping_conditions(server), list(_probes(eq))
    with untransformed():
        rates = np.transpose([_move_rates(*probe, np.float64(LIMIT_SIZE)) for probe in probes])
    differs = abs(conditions @ rates) > _SAME_RATE * (abs(conditions) @ abs(rates))
    return tagged_chain(server, not differs.any())


def _breaks_lumping(dynamics: Dynamics, x: Array) -> Array:
    conditions, rates = (
        lumping_conditions(dynamics.server).tocoo(),
        _move_rates(dynamics, x, LIMIT_SIZE),
    )
    terms = conditions.data * rates[conditions.col]
    by_row = partial(
        jax.ops.segment_sum, segment_ids=conditions.row, num_segments=conditions.shape[0]
    )
    return jnp.any(abs(by_row(terms)) > _SAME_RATE * by_row(abs(terms)))


def _chain_rates(chain: Chain, rates: Array) -> Array:
    merged = jax.ops.segment_sum(rates, chain.merged, rates.size)
    return take(jnp.append(rates, merged), chain.transitions.move) * chain.transitions.chance


def _load(dynamics: Dynamics, chain: Chain, scope: AnyArray, x: Array, n: Any) -> _Load:
    server, (shares, rates) = dynamics.server, dynamics.server_rates(x, n)
    flux = ((scope * shares)[:, server.moves.source] * rates)[:, chain.entry_move]
    by_state = jnp.zeros((2, chain.home.size)).at[:, chain.entry].add(flux)
    return _Load(by_state, (scope * shares) @ server.jobs.astype(float))


@jit
def _in_the_limit(
    dynamics: Dynamics, x: Array, chain: Chain, scope: AnyArray
) -> tuple[Array, _Load, Array]:
    """The chain's rates, the load, and about the share of jobs that the cut-off loses, put at the
    states nearest to theirs. A geometric tail holds 1 + its mean times its first term."""
    server, (shares, rates) = dynamics.server, dynamics.server_rates(x, LIMIT_SIZE)
    rates = _chain_rates(chain, rates) * scope[1, chain.home[chain.transitions.source]]
    shares, edge = scope[1] * shares, server.edge[server.jobs[server.edge] > 0]
    shares /= shares.sum()
    lost = abs(shares[edge]) * (1 + shares @ server.jobs.astype(float))
    at_edge = jnp.zeros(chain.home.size).at[chain.last[edge]].set(lax.stop_gradient(lost))
    return rates, _load(dynamics, chain, scope, x, LIMIT_SIZE), at_edge


def _first_term(eq: Equilibrium, chain: Chain, scope: np.ndarray, n: Array) -> _Load:
    dynamics, x = Dynamics(eq.model), eq.x.ravel()
    is_shared = _depends_on_others(*lax.stop_gradient((dynamics, x, n)), chain, scope)
    refined = refine(unless(is_shared, _SHARED_SERVICE, eq))
    refined._check_size(n)
    moments = Moments(refined.bias.ravel(), refined.covariance.reshape(x.size, x.size))
    return _load_term(dynamics, x, chain, scope, moments)


@jit
def _depends_on_others(
    dynamics: Dynamics, x: Array, n: Array, chain: Chain, scope: AnyArray
) -> Array:
    """Whether the chain has other rates at the size `n`, nearby or far away."""

    def rates(share: Array, n: Array) -> Array:
        moved = x + share * (2 * uniform(x.shape) * x.mean() - x)
        return _chain_rates(chain, dynamics.server_rates(moved, n)[1])

    own, *others = jax.vmap(rates)(jnp.array([0, _NUDGE, 0.5]), jnp.array([LIMIT_SIZE, n, n]))
    differs = ~(abs(jnp.stack(others) - own) <= _SAME_RATE * abs(own))
    return jnp.any(differs & scope[1, chain.home[chain.transitions.source]])


@jit
def _load_term(
    dynamics: Dynamics, x: Array, chain: Chain, scope: AnyArray, first: Moments
) -> _Load:
    load = partial(_load, dynamics, chain, scope)
    spread = first_term(lambda x: load(x, LIMIT_SIZE), x, first)
    return jax.tree.map(jnp.add, spread, coefficient(partial(load, x), 1))


@jit
def _for_one_job(loads: list[_Load], at_edge: Array) -> tuple[Array, Array]:
    """The rows of each load over the limit's arrivals, and last the edge. Then the mean time that
    Little's law gives for the second row of each."""
    total = loads[0].flux.sum(axis=1)
    starts = jnp.vstack([*(load.flux / total[:, None] for load in loads), at_edge])
    return starts, jnp.stack([load.jobs[1] / total[1] for load in loads])


@jit
def _obeys_little(means: Array, expected: Array) -> Array:
    return jnp.all(abs(means[1::2] - expected) <= _LITTLE * abs(expected).sum())
