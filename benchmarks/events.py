"""The cost of an event in an exact simulation, beside rebop's, on one core."""

import importlib.util

import numpy as np
import scipy.sparse

import meanfield as mf

from .measure import report, timed

_SIZE, _EVENTS = 10_000, 2e6
Reaction = tuple[float, list[str], list[str]]  # a rate constant, the reactants and the products


def _sirs() -> tuple[mf.Model, list[Reaction]]:
    rates = {
        "S + I -> 2 I": lambda x, p: p.beta * x.S * x.I,
        "I -> R": lambda x, p: x.I,
        "R -> S": lambda x, p: 0.3 * x.R,
    }
    model = mf.reactions(rates, {"S": 0.5, "I": 0.1, "R": 0.4}, {"beta": 2})
    return model, [(2 / _SIZE, ["S", "I"], ["I", "I"]), (1, ["I"], ["R"]), (0.3, ["R"], ["S"])]


def _chain(levels: int) -> tuple[mf.Model, list[Reaction]]:
    """Independent walkers, which go up at rate 0.99 and down at rate 1."""
    up = scipy.sparse.diags_array([-1.0, 1.0], offsets=[0, 1], shape=(levels - 1, levels))
    model = mf.population(
        scipy.sparse.vstack([up, -up]),
        lambda x, p: [p.load * x[:-1], x[1:]],
        np.full(levels, 1 / levels),
        {"load": 0.99},
    )
    pairs = [([f"x[{i}]"], [f"x[{i + 1}]"]) for i in range(levels - 1)]
    return model, [(0.99, a, b) for a, b in pairs] + [(1, b, a) for a, b in pairs]


def _rebop(model: mf.Model, reactions: list[Reaction], end: float) -> float:
    import rebop

    system = rebop.Gillespie()
    for reaction in reactions:
        system.add_reaction(*reaction)
    counts = np.round(_SIZE * np.asarray(model.initial_state())).astype(int).tolist()
    start = dict(zip(model.state_names(), counts))
    # Its dense form is the quicker only for a few species.
    return timed(lambda: system.run(start, end, 10, rng=0, sparse=len(start) > 8)).warm


def run() -> None:
    for name, (model, reactions) in {
        "SIRS": _sirs(),
        "60 levels": _chain(60),
        "600 levels": _chain(600),
    }.items():
        events = _EVENTS / max(1, len(reactions) / 100)
        ts = np.linspace(0, events / mf.simulate(model, _SIZE, [0, 1]).events.sum(), 11)
        ours = timed(lambda model=model, ts=ts: mf.simulate(model, _SIZE, ts).events.sum())
        scale, rival = 1e6 / ours.result, "rebop" * bool(importlib.util.find_spec("rebop"))
        theirs = scale * _rebop(model, reactions, ts[-1]) if rival else 0.0
        report(f"1e6 events: {name}", ours._replace(warm=scale * ours.warm), rival, theirs)
