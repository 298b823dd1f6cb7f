"""One server of a queueing system, as a Markov chain whose moves say what becomes of its jobs."""

import dataclasses
import functools
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._errors import ModelError
from .params import unknown


class Moves(NamedTuple):
    """Arrays by move. Its newest jobs are handed on first, and then others leave or arrive."""

    source: np.ndarray
    target: np.ndarray
    leaving: np.ndarray  # jobs that depart
    arriving: np.ndarray  # jobs that are new to the system
    handed: np.ndarray  # jobs that go to another server
    landing: np.ndarray  # that server's state then
    behind: np.ndarray  # and the new jobs that join it after them


@dataclasses.dataclass(frozen=True, eq=False)
class Server:
    """States keep their numbers when the cut-off grows."""

    jobs: np.ndarray  # by state
    phase: np.ndarray  # by state: a number for all that it has besides its jobs
    group: np.ndarray  # by state: a class that the server never leaves
    groups: tuple[Mapping[str, Hashable], ...]  # what marks each class
    edge: np.ndarray  # the states from which the cut-off removes a move
    moves: Moves
    is_sharing: bool = False  # whether any job is as likely to leave as the oldest


class JobEvents(NamedTuple):
    """The moves of servers in a simulation, in order. A receiver of jobs follows their giver."""

    t: np.ndarray
    move: np.ndarray
    is_second: np.ndarray | None  # of the two parties to a meeting
    server: np.ndarray | None  # its number, unless the process only counts servers
    later: np.ndarray | None  # the time that a leaving job still takes


@functools.lru_cache(8)
def birth_death(labels: tuple[Hashable, ...], levels: int, is_cut: bool) -> Server:
    """The states go by length and then by group. All arrivals come first, then all departures."""
    count = max(len(labels), 1)
    jobs, group = np.divmod(np.arange(levels * count), count)
    lower = np.arange(jobs.size - count)
    source, target = np.r_[lower, lower + count], np.r_[lower + count, lower]
    rises, none = 1 * (target > source), 0 * source
    moves = Moves(source, target, 1 - rises, rises, none, none, none)
    groups = tuple({"group": label} for label in labels) or ({},)
    return Server(jobs, group, group, groups, np.flatnonzero(is_cut & (jobs == levels - 1)), moves)


def chosen_groups(groups: tuple[Mapping[str, Hashable], ...], given: Any) -> np.ndarray:
    """Which classes a user means: all for None, else by a label or by attributes."""
    if given is None:
        return np.ones(len(groups), bool)
    names = list(groups[0])
    if not names:
        raise ModelError(
            f"group is {given!r:.60}, but all servers are alike: they have no class, nor an "
            f"attribute that no rule changes. Leave it out."
        )
    if not isinstance(given, Mapping) and len(names) > 1:
        raise ModelError(f"group must be a dictionary with some of {', '.join(names)}.")
    given = given if isinstance(given, Mapping) else {names[0]: given}
    for name, value in given.items():
        if name not in names:
            raise ModelError(f"A group is marked by what never changes: {', '.join(names)}.")
        if value not in (known := [group[name] for group in groups]):
            raise ModelError(unknown(name, value, dict.fromkeys(map(str, known))))
    return np.array([all(group[name] == given[name] for name in given) for group in groups])
