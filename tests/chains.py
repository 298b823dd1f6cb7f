"""Exact stationary laws of small systems, from their transitions alone."""

import itertools

import numpy as np
import scipy.sparse
import scipy.sparse.linalg


def generator(start, moves):
    """The states that `start` reaches, where `moves(state)` yields pairs of state and rate."""
    states, index, entries = [start], {start: 0}, []
    for i, state in enumerate(states):
        for new, rate in moves(state):
            if rate > 0:
                if new not in index:
                    index[new] = len(states)
                    states.append(new)
                entries += [(rate, i, index[new]), (-rate, i, i)]
    rates, rows, columns = zip(*entries)
    return np.array(states), scipy.sparse.csc_array((rates, (rows, columns)), (len(states),) * 2)


def stationary(start, moves):
    """`start` should be a likely state."""
    states, matrix = generator(start, moves)
    rest = scipy.sparse.linalg.spsolve(matrix[1:, 1:].T.tocsc(), -matrix[[0], 1:].toarray()[0])
    return states, np.r_[1, rest] / (1 + rest.sum())


def population_moves(jumps, rates, n):
    """`rates(x)` is written with NumPy."""
    return lambda counts: zip(
        map(tuple, np.add(counts, jumps).tolist()), n * np.array(rates(np.array(counts) / n))
    )


def changed(state, *changes):
    new = list(state)
    for i, change in changes:
        new[i] += change
    return tuple(new)


def queues_on_a_graph(graph, load, most):
    def moves(lengths):
        for i in graph:
            yield changed(lengths, (i, -1)), lengths[i] > 0
            for j in graph[i]:
                for a, b in itertools.permutations((i, j)):
                    wins = (np.sign(lengths[b] - lengths[a]) + 1) / 2
                    yield (
                        changed(lengths, (a, 1)),
                        wins * load / graph.degree[i] * (lengths[a] < most),
                    )

    return stationary((0,) * len(graph), moves)
