"""The tagged chain and the replay of a run, against queues that are lists."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from meanfield._finite.jobs import Jobs
from meanfield._finite.tally import Tally, place_in_tally
from meanfield._model.server import JobEvents, Moves, Server
from meanfield._sojourn.tagged import lumping_conditions, tagged_chain

LEVELS, PHASES = 5, 2


def server_of(rows, is_sharing, levels=LEVELS):
    jobs, phase = np.divmod(np.arange(levels * PHASES), PHASES)
    moves = Moves(*np.array(rows).T)
    return Server(jobs, phase, 0 * jobs, ({},), np.zeros(0, int), moves, is_sharing)


def any_moves(random, hands):
    rows = []
    for source, target in itertools.permutations(range(LEVELS * PHASES), 2):
        change = target // PHASES - source // PHASES
        handed = random.integers(max(-change, 0) + 1) * hands
        behind = random.integers(LEVELS - handed)
        landing = random.integers((handed + behind) * PHASES, LEVELS * PHASES)
        leaving = max(-change, 0) - handed
        rows.append((source, target, leaving, max(change, 0), handed, landing, behind))
    return rows


def moments_by_chain(server, rates, lumped):
    chain = tagged_chain(server, lumped)
    (source, target, move, chance), size = chain.transitions, chain.home.size
    values = np.append(rates, np.bincount(chain.merged, rates))[move] * chance
    generator = np.zeros((size, size + 1))
    np.add.at(generator, (source, target), values)
    np.add.at(generator, (source, source), -values)
    return moments(generator[:, :-1], np.bincount(chain.entry, rates[chain.entry_move], size))


def moments(generator, start):
    inverse = np.linalg.inv(-generator)
    return [start @ np.linalg.matrix_power(inverse, k).sum(axis=1) for k in (1, 2, 3)]


def moments_by_lists(server, rates):
    states = [(s, k) for s, jobs in enumerate(server.jobs) for k in range(jobs)]
    index, start = {state: i for i, state in enumerate(states)}, np.zeros(len(states))
    generator = np.zeros((len(states),) * 2)
    for rate, source, target, leaving, arriving, handed, landing, behind in zip(
        rates, *server.moves
    ):
        queue = list(range(server.jobs[source]))
        kept, moved = queue[: len(queue) - handed], queue[len(queue) - handed :]
        there = [None] * (server.jobs[landing] - handed - behind) + moved
        choices = [*itertools.combinations(kept, leaving)][: None if server.is_sharing else 1]
        for job, gone in itertools.product(queue, choices):
            rest, i = [other for other in kept if other not in gone], index[source, job]
            generator[i, i] -= rate / len(choices)
            if job not in gone:
                after = (landing, there.index(job)) if job in moved else (target, rest.index(job))
                generator[i, index[after]] += rate / len(choices)
        for k in range(arriving):
            start[index[target, len(queue) + k]] += rate
    return moments(generator, start)


@given(st.integers(0, 10**6), st.booleans(), st.booleans())
def test_the_chain_follows_a_job_through_any_moves(seed, is_sharing, hands):
    random = np.random.default_rng(seed)
    server = server_of(any_moves(random, hands), is_sharing)
    rates = random.random(server.moves.source.size)
    lumped = not np.any(lumping_conditions(server) @ rates)
    assert lumped == (is_sharing and not hands)
    expected = moments_by_lists(server, rates)
    np.testing.assert_allclose(moments_by_chain(server, rates, lumped), expected, rtol=1e-10)


@given(st.integers(0, 10**6))
def test_batches_and_phases_lump_if_service_ignores_the_jobs_behind(seed):
    random, rows, rates = np.random.default_rng(seed), [], []
    service = random.random((PHASES, 3, PHASES))
    for jobs, phase, batch in itertools.product(range(LEVELS), range(PHASES), range(3)):
        source, leaving = jobs * PHASES + phase, min(batch, jobs)
        if 0 < batch < LEVELS - jobs:
            rows.append((source, source + batch * PHASES, 0, batch, 0, 0, 0))
            rates.append(random.random())
        for after in range(PHASES * (jobs > 0)):
            rows.append((source, (jobs - leaving) * PHASES + after, leaving, 0, 0, 0, 0))
            rates.append(service[phase, batch, after])
    server, rates = server_of(rows, False), np.array(rates)
    assert abs(lumping_conditions(server) @ rates).max() < 1e-14
    assert tagged_chain(server, True).home.size == (LEVELS - 1) * PHASES
    expected = moments_by_lists(server, rates)
    np.testing.assert_allclose(moments_by_chain(server, rates, True), expected, rtol=1e-10)


@pytest.mark.parametrize("hands", [False, True])
@settings(max_examples=3)
@given(st.integers(0, 10**6))
def test_a_replay_gives_each_job_its_own_delay(hands, seed):
    random, levels = np.random.default_rng(seed), 40
    queues, rows, events, delays = [[], [0.0, 0.0], []], [], [], []

    def move(t, i, leaving=0, arriving=0, handed=0, received=()):
        source, queue = len(queues[i]) * PHASES, queues[i]
        moved = [queue.pop() for _ in range(handed)][::-1]
        delays.extend((born, t - born) for born in [queue.pop(0) for _ in range(leaving)])
        queue.extend([*received, *[t] * arriving])
        events.append((t, len(rows), i))
        rows.append((source, len(queue) * PHASES, leaving, arriving, handed, 0, 0))
        return moved

    for t in np.sort(random.random(400)):
        (i, j), count = random.permutation(3)[:2], int(random.integers(1, 4))
        if random.random() < 0.5 and len(queues[i]) + count < levels:
            move(t, i, arriving=count)
        elif (
            hands
            and count <= len(queues[i])
            and len(queues[j]) + count + 1 < levels
            and t % 0.02 < 0.01
        ):
            move(t, j, arriving=count % 2, received=move(t, i, len(queues[i]) > count, 0, count))
        elif count <= len(queues[i]):
            move(t, i, leaving=count)

    server, (ts, moves, movers) = server_of(rows, False, levels), np.transpose(events)
    process = SimpleNamespace(model=None)
    tally, log = Tally.blank(server, 0.0, 1.0), {"t": ts, "move": moves, "server": movers}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("meanfield._finite.jobs.Dynamics", _dynamics(server))
        jobs = Jobs(process, [0, 2, 0], tally, (0,))
        jobs.follow(process, log, 0, ts.size)
        jobs.finish(process, [*map(len, queues)], 1.0)
    born, delay = np.transpose(delays)
    places = place_in_tally(0.0, 1.0, np.zeros(born.size, int), born, delay)
    np.testing.assert_array_equal(
        tally.ended.ravel(), np.bincount(places, minlength=tally.ended.size)
    )
    ages = 1 - np.concatenate(queues)
    assert tally.waiting.sum() == ages.size
    assert tally.job_time.sum() == pytest.approx(delay.sum() + ages.sum(), rel=1e-12)


def _dynamics(server):
    class Given:
        def __init__(self, model):
            self.server = server

        def server_states(process, lengths):
            return PHASES * np.array(lengths)

        def job_events(process, log):
            move, mover = (log[name].astype(np.int32) for name in ("move", "server"))
            return JobEvents(log["t"], move, None, mover, None)

    return Given
