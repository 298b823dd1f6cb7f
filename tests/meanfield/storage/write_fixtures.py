"""Write the files of one format, and what could be read from each object when it was saved.

Run it with Python 3.11, with the tree of the release that writes that format on the path:

    git worktree add ../release efdfe0a    # format 0; 047f5e9 for format 1
    PYTHONPATH=../release python tests/meanfield/storage/write_fixtures.py 0

The files of a released format stand for what users have saved. Write them with no other tree.
"""

import io
import json
import pickle
import sys
import tarfile
import warnings
from functools import partial
from pathlib import Path

import cloudpickle
import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import saved_definitions as own
from saved_readings import readings

import meanfield as mf
import systems
from meanfield import laws

FORMAT = int(sys.argv[1])
TS = np.linspace(0, 4, 5)
NOTEBOOK = {"__name__": "__main__"}  # the same definitions, which cloudpickle then stores by value
exec(compile(Path(own.__file__).read_text(), "<cell>", "exec"), NOTEBOOK)

infection = {"S + I -> 2 I": lambda x, p: p.β * x.S * x.I, "I -> S": lambda x, p: x.I}
sis = mf.reactions(
    infection, {"S": 0.9, "I": 0.1}, {"β": 2}, metrics={"odds": lambda x, p: x.I / 2}
)
cubic = mf.ode(
    lambda x, p: p.r + p.s * x - x**3 / 3,
    [0.1],
    {"r": 0, "s": 1},
    mf.Box(-4, 4),
    lyapunov=lambda x, p: (x**4 / 12 - p.s * x**2 / 2 - p.r * x)[0],
)
clock = mf.ode(
    lambda x, p: (p.a - x @ x) * x + jnp.array([-x[1], x[0]]),
    [1.0, 0.0],
    {"a": 1},
    metrics={"power": lambda x, p: x[0] ** 2},
)
loss = systems.LossNetwork([1, 2], 1, 0.5, [1, 2], 2)
csma = systems.CSMA([("a", "b")], 0.1, 1, 1)
lattice = systems.ASIP(1, [2, 3])


def raised(call):
    try:
        call()
    except (mf.ModelError, mf.SolverError, mf.NoEquilibriumError) as error:
        return error


def models():
    yield from {"reactions": sis, "ode": cubic, "loss": loss, "csma": csma}.items()
    yield "named_function", mf.ode(own.logistic, [0.1], {"growth": 2})
    yield "sized", mf.population([1, -1], lambda x, p, n: [1 + 1 / n, x[0]], [0.4])
    yield "refusing", mf.population([1, -1], lambda x, p, n: [1 + 1 / int(n), x[0]], [0.4])
    yield "unbounded", mf.unbounded(NOTEBOOK["queue"])
    yield "large", mf.ode(lambda x, p: p.a * (jnp.roll(x, 1) - x), np.eye(260)[0], {"a": 1})
    swaps = np.array([[[-1, 1], [0, 0]], [[0, 0], [1, -1]]])
    yield "cancelling", mf.population(swaps, lambda x, p: [x[0, 0] * x[1, 1]] * 2, np.eye(2))
    yield "method", mf.ode(lambda x, p, f=lattice.drift: f(x), [0.0, 0.0])
    yield "csma_factor", csma.replace(backoff_factor=lambda n: 1 + n)
    yield "asip", lattice
    yield "covariances", lattice.with_covariances()
    yield "local_choice", systems.LocalChoice(0.5, levels=4)
    yield "random_choice", systems.RandomChoice(0.5)
    yield "forward", laws.PhaseType([1, 0], [[-1, 1], [0, -2]]).forward_equation()
    for prefix, scope in {"importable": vars(own), "notebook": NOTEBOOK}.items():
        yield f"{prefix}_model", scope["Workshop"](0.5, crews=2)
        yield f"{prefix}_reduced", scope["ReducedWorkshop"](0.5)
        yield f"{prefix}_unbounded", scope["Queue"](10)
        yield f"{prefix}_system", scope["CostedChoice"](0.5)
        yield f"{prefix}_process", scope["Workshop"](0.5).process(10)
        yield f"{prefix}_law", scope["Wait"](jnp.array(2.0))
    if FORMAT >= 1:
        params = {"β": 2, "i": 0.1}
        yield "start", mf.reactions(infection, lambda p: {"S": 1 - p.i, "I": p.i}, params)
        rules = {"S -> I": lambda m, p: p.beta * m.I / m.degree, "I -> S": lambda m, p: 1}
        net = mf.network(rules, {"S": 0.9, "I": 0.1}, {"beta": 3}, nx.cycle_graph(4))
        for closure in ("degree", "pair", "neighbourhood", "node"):
            yield f"network_{closure}", net.replace(closure=closure)
        yield "network_process", net.process(4)
    if FORMAT >= 2:
        rates = {"A -> B": partial(own.scaled, 2, "A"), "B -> A": partial(own.scaled, 3, "B")}
        yield "partials", mf.reactions(rates, {"A": 1, "B": 0})
        yield from environments()
        yield from delays()
        yield from over_time()
        yield from of_papers()


def environments():
    texts = ["On -> On + P", "On -> Off", "Off -> On", "P ->"]
    rates = dict.fromkeys(texts, lambda x, p: 1 + x.P)
    named = mf.reactions(rates, {"P": 1}, environment=["On", "Off"])
    pairs = [(0, 1), (1, 0)]
    yield "named_environment", named
    yield "environment", mf.population([1, -1], lambda x, p: [1, x[0]], [1], environment=pairs)
    yield "joint_process", named.process(10)
    yield "fast_processes", (named.fast_process(), csma.fast_process())


def delays():
    moves = {
        "arrive": lambda s, x, p: (p.load * (s.jobs < 3), {"jobs": s.jobs + 1}),
        "finish": lambda s, x, p: ((s.jobs > 0) * (1 + (s.kind == "b")), {"jobs": s.jobs - 1}),
    }
    servers = mf.objects(
        {"jobs": None, "kind": ["a", "b"]},
        moves,
        lambda p: {"kind": [0.5, 0.5]},
        {"load": 0.5},
        queue="jobs",
        metrics={"idle": lambda x, p: x.share(jobs=0)},
        levels=6,
    )
    sim = mf.simulate(servers, 4, [0, 500], sojourns=True)
    yield "objects", servers
    yield "recorded_simulation", sim
    yield "delays", (mf.sojourn(mf.equilibrium(servers), "a", 4), mf.sojourn(sim, "b"))


def over_time():
    params = {"gains": {"feed": 2, "decay": [1]}, "level": 1}
    model = mf.ode(lambda x, p: p.gains["feed"] * p.level - p.gains["decay"] * x, [1.0], params)
    schedule, counts = {"level": lambda t: 1 + (t % 2 < 1)}, {"x": [1, 3, 2, 5]}
    yield "tree_of_parameters", model
    yield "totals", mf.integrate(model, [0, 1], schedule=schedule, totals={"all": lambda x, p: x})
    yield "periodic_steady_state", mf.attractor(model, schedule=schedule, period=2)
    yield "fit_of_counts", mf.fit(model, range(4), counts, ["level"], noise="poisson")
    yield "plan", mf.control(model, {"level": (0, 2)}, [0, 1, 2], lambda x, p: (x[0] - 1) ** 2)


def of_papers():
    yield "equations", mf.equations(sis)
    yield "contribution", systems.LocalChoice(0.5, levels=4).with_contribution(own.no_choice)
    yield "large_hessian", mf.equilibrium(systems.LocalChoice(0.8)).hessian(lambda x, p: x @ x)


def results():
    run, eq, found = mf.integrate(sis, TS), mf.equilibrium(sis), mf.equilibria(cubic)
    yield from {"trajectory": run, "equilibrium": eq, "equilibria": found}.items()
    yield "batch", jax.vmap(lambda r: mf.equilibrium(cubic.replace(r=r)))(jnp.array([1.0, 2.0]))
    yield "reduced_stability", mf.equilibrium(csma).stability
    yield "pieces", (eq.stability, eq.metrics, sis.params)
    yield "more_pieces", (eq.status, found.completeness, cubic.space)
    yield "simplex", mf.Simplex()
    yield "sensitivity", mf.sensitivity(eq, "I")
    yield "hessian", found[0].hessian()
    yield "lyapunov", mf.check_lyapunov(cubic)
    diagram = mf.continuation(cubic, "r", (-1, 1))
    yield "diagram", diagram
    yield "graph_diagram", mf.continuation(systems.RandomChoice(0.5), "load", (0.4, 0.5))
    yield "fold_curves", diagram.fold_curves("s", (-0.5, 1.5))
    yield "cycle", mf.attractor(clock)
    yield "basins", mf.basins(cubic, [[-1.0], [1.0]])
    yield "saddle_paths", mf.saddle_paths(found[1])
    yield "hysteresis", mf.hysteresis(cubic, "r", (-1, 1), 10)
    simulation = mf.simulate(sis, 50, TS, schedule={"β": lambda t: 2.0 + (t > 2)})
    yield "simulation", simulation
    yield "estimate", mf.simulate(sis, 50, np.arange(200.0)).estimate("I")
    yield "switching", mf.switching_times(eq, mf.equilibrium(sis, [1, 0]), 5, 100, replicas=3)
    yield "refinement", mf.refine(eq)
    yield "sweep", mf.sweep(sis, {"β": [2, 3]}, stability=True)
    yield "optimum", mf.optimize(sis, lambda eq: (eq.metrics["I"] - 0.6) ** 2, {"β": (1.5, 4)})
    yield "fit", mf.fit(sis, TS, {"I": run.metrics["I"] + 0.01 * np.sin(TS)}, ["β"])
    yield "errors", (mf.SolverError("Stopped.", run), raised(lambda: sis.params["b"]))
    yield "more_errors", (mf.NoEquilibriumError("None."), raised(lambda: sis.params.b))
    if FORMAT >= 1:
        yield "hit", mf.hitting_time(sis, lambda x, p: x.I - 0.3, 10)
        yield "impulses", mf.simulate(sis, 50, TS, impulses=[(1.5, {"S": 0.1})])
        yield "proved", mf.equilibria(cubic, prove=True)
        yield "cycles", mf.continuation(clock, "a", (-0.1, 0.1), cycles=True)
        yield "escape", mf.escape(eq)
        yield "limit", mf.Limit(3, "sites")


def of_systems():
    controlled = systems.ControlledQueue(1)
    run, gamma = controlled.simulate(20_000), laws.Gamma(2, 3)
    yield from {"controlled": controlled, "controlled_run": run}.items()
    yield "tail", controlled.simulate(replicas=4).tail_exponent()
    yield "headroom", csma.headroom()
    yield "graph", csma.graph
    yield "lattice_run", lattice.simulate(TS)
    for name, model in {"loss": loss, "csma": csma, "asip": lattice, "sis": sis}.items():
        yield f"process_{name}", model.process(1 if name == "asip" else 10)
    yield "reduction", loss.reduction()
    each = [laws.Exponential(1), laws.Erlang(2, 1), gamma, laws.Deterministic(1), laws.Normal(0, 1)]
    each += [laws.Hyperexponential([0.5, 0.5], [1, 2]), laws.Hypoexponential([1, 2])]
    each += [laws.Geometric(0.5), laws.Poisson(1), laws.MixedPoisson(1, gamma)]
    each += [laws.Tabulated([0.5, 0.5]), laws.PhaseType.of(laws.Erlang(2, 1))]
    each += [systems.busy_period(0.5, service) for service in (1, gamma, laws.Deterministic(1))]
    each += [systems.busy_period(laws.Erlang(2, 1), gamma), csma.sojourn_time("a", 10)]
    each += [lattice.busy_period, lattice.draining_time, lattice.first_occupied, lattice.load]
    for regime in ("heavy_traffic", "large_system", "balanced"):
        each += lattice.limits(regime).values()
    yield "laws", {type(law).__module__.split(".")[0] + repr(law): law for law in each}
    yield "transform", laws.FromLaplace(lambda s, rate: rate / (rate + s), 2.0)


def main():
    files, expected = {}, {}
    for cases in (models, results, of_systems):
        for name, value in cases():
            expected[name] = readings(value)  # which also fills its cached properties
            if name == "fold_curves" and FORMAT >= 1:
                value.plot()
            for writer in (pickle, cloudpickle):
                try:
                    files[f"{name}.{writer.__name__}"] = writer.dumps(value)
                except (pickle.PicklingError, AttributeError, TypeError) as error:
                    print(f"{writer.__name__} cannot store {name}: {error}"[:100])
    files["expected.json"] = json.dumps(expected).encode()
    with tarfile.open(Path(__file__).parent / f"fixtures/format{FORMAT}.tar.xz", "w:xz") as archive:
        for name, data in files.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(data)
            archive.addfile(entry, io.BytesIO(data))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
