"""The Markov chain of one tagged job: its server's state, and its place in the queue.

Only the chain's shape is found here. Each of its rates is a multiple of the rate of a move.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from .. import _limits as limits
from .._model.server import Server
from .._numerics.arrays import distinct_rows, runs

GONE = -1  # the state of a job that has left
_REMEDY = "Pass fewer levels or phases, or use mf.simulate."


class Transitions(NamedTuple):
    source: np.ndarray
    target: np.ndarray
    move: np.ndarray  # one of the server's or, counting on past those, one of the merged moves
    chance: np.ndarray


class Chain(NamedTuple):
    last: np.ndarray  # by the server's state: that of its newest job
    home: np.ndarray  # by the job's state: that of its server
    transitions: Transitions
    merged: np.ndarray  # by move: a number that is shared if only the receiver of jobs differs
    entry: np.ndarray  # the state in which each job of each arrival starts
    entry_move: np.ndarray
    is_lumped: bool


def _state_with(server: Server, like: np.ndarray, jobs: np.ndarray) -> np.ndarray:
    """The states that have so many jobs, and are like these in all else."""
    states = np.zeros((server.jobs.max() + 1, server.phase.max() + 1), int)
    states[server.jobs, server.phase] = np.arange(server.jobs.size)
    return states[jobs, server.phase[like]]


@functools.lru_cache(4)
def lumping_conditions(server: Server) -> Any:
    """A sparse matrix. If it takes the moves' rates to zero, a job's chain needs no more states
    than its server's.

    No job may be handed on. Under sharing, all places in a queue are then alike. Otherwise, the
    jobs behind must not matter: each state must move as the one with a job less does.
    """
    moves, size = server.moves, server.moves.source.size
    handing = scipy.sparse.eye_array(size, format="csr")[np.flatnonzero(moves.handed)]
    if server.is_sharing:
        return handing
    jobs, phase = server.jobs[moves.source], server.phase[moves.source]
    after = server.phase[moves.target]
    is_compared = np.zeros((server.jobs.max() + 2, server.phase.max() + 1), bool)
    is_compared[2:-1] = True  # with the state below, unless the cut-off has changed it
    is_compared[server.jobs[server.edge], server.phase[server.edge]] = False
    keys, columns, signs = [], [], []
    for upper, sign in ((jobs, 1.0), (jobs + 1, -1.0)):
        i = np.flatnonzero(is_compared[upper, phase] & ((moves.leaving > 0) | (after != phase)))
        stays = moves.leaving < upper - 1
        keys.append(np.stack([upper, phase, stays * moves.leaving, stays * (after + 1)], axis=1)[i])
        columns.append(i)
        signs.append(np.full(i.size, sign))
    distinct, rows = distinct_rows(np.vstack(keys))
    places = rows, np.concatenate(columns)
    differences = scipy.sparse.coo_array((np.concatenate(signs), places), (len(distinct), size))
    return scipy.sparse.vstack([handing, differences]).tocsr()


@functools.lru_cache(4)
def tagged_chain(server: Server, lumped: bool) -> Chain:
    places = np.minimum(server.jobs, 1) if lumped else server.jobs
    limits.TAGGED.require(places.sum(), _REMEDY)
    last, moves = np.cumsum(places) - 1, server.moves
    merged_moves, merged = distinct_rows(np.stack(moves[:5], axis=1))
    entry_move, behind = runs(moves.arriving)
    target = moves.target[entry_move]
    if lumped:
        transitions = _lumped_transitions(server, last)
        # Each job of a batch starts as if those behind it had not come.
        alone = _state_with(server, target, server.jobs[target] - behind)
        entry = last[target if server.is_sharing else alone]
    else:
        parts = _staying(server, merged_moves, last), _handed_on(server, last)
        transitions = Transitions(*map(np.concatenate, zip(*parts)))
        entry = last[target] - behind
    is_real = (transitions.source != transitions.target) & (transitions.chance > 0)
    transitions = Transitions(*(column[is_real] for column in transitions))
    return Chain(last, runs(places)[0], transitions, merged, entry, entry_move, lumped)


def _lumped_transitions(server: Server, last: np.ndarray) -> Transitions:
    moves = server.moves
    move = np.flatnonzero(server.jobs[moves.source] > 0)
    jobs, leaving, target = server.jobs[moves.source[move]], moves.leaving[move], moves.target[move]
    if server.is_sharing:
        leaves = leaving / jobs
    else:
        leaves, target = 1.0 * (leaving >= jobs), _state_with(server, target, jobs - leaving)
    targets = np.append(last[target], np.full(move.size, GONE))
    source = np.tile(last[moves.source[move]], 2)
    return Transitions(source, targets, np.tile(move, 2), np.append(1 - leaves, leaves))


def _staying(server: Server, merged: np.ndarray, last: np.ndarray) -> Transitions:
    """Those of the jobs that a move does not hand on."""
    source, target, leaving, _, handed = merged.T
    held = server.jobs[source] - handed
    limits.TAGGED.require(held @ (1 + server.is_sharing * (1 + leaving)), _REMEDY)
    move, ahead = runs(held)
    held, leaving, first = held[move], leaving[move], last - server.jobs + 1
    if server.is_sharing:
        # Those that leave are drawn evenly. Of the other jobs, `passed` were ahead of this one.
        case, passed = runs(leaving + 2)
        move, ahead, held, leaving = move[case], ahead[case], held[case], leaving[case]
        is_gone, chance = passed > leaving, leaving / held
        drawn = _log_binomial(ahead, passed) + _log_binomial(held - 1 - ahead, leaving - passed)
        chance = np.where(is_gone, chance, np.exp(drawn - _log_binomial(held, leaving)))
    else:
        passed, is_gone, chance = leaving, ahead < leaving, np.ones(move.size)
    after = np.where(is_gone, GONE, first[target[move]] + ahead - passed)
    return Transitions(first[source[move]] + ahead, after, server.moves.source.size + move, chance)


def _handed_on(server: Server, last: np.ndarray) -> Transitions:
    moves = server.moves
    limits.TAGGED.require(moves.handed.sum(), _REMEDY)
    move, behind = runs(moves.handed)
    after = last[moves.landing[move]] - moves.behind[move] - behind
    return Transitions(last[moves.source[move]] - behind, after, move, np.ones(move.size))


def _log_binomial(n: np.ndarray, k: np.ndarray) -> np.ndarray:
    inside = (k >= 0) & (k <= n)
    value = -np.log(n + 1) - scipy.special.betaln(inside * (n - k) + 1, inside * k + 1)
    return np.where(inside, value, -np.inf)
