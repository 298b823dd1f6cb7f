"""The wait for first calls, in units of a first bare `diffeqsolve`.

Each figure is the least of three fresh processes, which take turns, with no cache on disk. It
includes building the model, and any import that `import meanfield` puts off.
"""

import importlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import meanfield as mf
from systems import CSMA, LossNetwork

from . import models
from .measure import peak_memory
from .rivals import TEN_CLASSES

TIMES = np.linspace(0, 50, 101)


def sirs() -> mf.Model:
    rates = {
        "S -> I": lambda x, p: p.beta * x.S * x.I,
        "I -> R": lambda x, p: p.gamma * x.I,
        "R -> S": lambda x, p: p.xi * x.R,
    }
    return mf.reactions(rates, {"S": 0.99, "I": 0.01, "R": 0}, {"beta": 2, "gamma": 1, "xi": 0.3})


def infected(model: mf.Model) -> Callable:
    return lambda beta: mf.integrate(model.replace(beta=beta), TIMES).xs[-1, 1]


def bare() -> Any:
    import diffrax

    def drift(t: Any, x: Any, _: None) -> Any:
        return jnp.array([0.3 * x[2] - 2 * x[0] * x[1], (2 * x[0] - 1) * x[1], x[1] - 0.3 * x[2]])

    problem = diffrax.ODETerm(drift), diffrax.Tsit5(), 0.0, 50.0, None, jnp.array([0.99, 0.01, 0])
    controller = diffrax.PIDController(1e-8, 1e-10)
    return diffrax.diffeqsolve(
        *problem, saveat=diffrax.SaveAt(ts=TIMES), stepsize_controller=controller
    ).ys


def cell() -> Any:
    model = sirs()
    run, eq = mf.integrate(model, TIMES), mf.equilibrium(model)
    mf.equilibria(model), mf.sensitivity(eq), jax.grad(infected(model))(2.0)
    mf.continuation(model, "beta", (0.5, 4)), mf.simulate(model, 1000, TIMES)
    return run, mf.refine(eq)


def at_rest(model: mf.Model, metric: str = "x") -> Any:
    eq = mf.equilibrium(model)
    return eq.stability.kind, mf.sensitivity(eq, metric)


def loss_network() -> Any:
    found = mf.equilibria(LossNetwork([0.68, 9], 1, 0, [1, 20], 20))
    return [(eq.stability.kind, mf.sensitivity(eq, "blocking")) for eq in found]


CASES: dict[str, Callable] = {
    "diffeqsolve": bare,
    "SIRS": lambda: at_rest(sirs()),
    "CSMA": lambda: at_rest(CSMA([(i, (i + 1) % 8) for i in range(8)], 0.1, 1, 1), "waiting_time"),
    "loss network": loss_network,
    "queue": lambda: at_rest(mf.unbounded(models.queue), "length"),
    "integrate": lambda: mf.integrate(sirs(), TIMES),
    "gradient": lambda: jax.grad(infected(sirs()))(2.0),
    "Hessian": lambda: jax.hessian(infected(sirs()))(2.0),
    "cell": cell,
    "CSMA refined": lambda: mf.refine(mf.equilibrium(CSMA(TEN_CLASSES, [0.25] + [0.4] * 9, 3, 3))),
    "objects": lambda: mf.equilibrium(models.two_choices(2500, 4)),
    "objects, square": lambda: mf.equilibrium(models.two_choices(100, 100, erlang=True)),
}


def _twice(name: str) -> list[float]:
    """The seconds of a first and of a second call, the compilations in the second, and the MB."""
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(lambda name, *_, **__: events.append(name))
    if name == "diffeqsolve":
        importlib.import_module("diffrax")  # the unit is the call alone
    seconds = []
    for _ in range(2):
        events.clear()
        start = time.perf_counter()
        jax.block_until_ready(CASES[name]())
        seconds.append(time.perf_counter() - start)
    return [*seconds, sum("backend_compile" in event for event in events), peak_memory()]


def _fresh(name: str) -> list[float]:
    env = {**os.environ, "JAX_ENABLE_COMPILATION_CACHE": "false"}
    return json.loads(subprocess.check_output([sys.executable, "-m", __name__, name], env=env))


def unit() -> float:
    return min(_fresh("diffeqsolve")[0] for _ in range(3))


def run() -> None:
    results = np.array([[_fresh(name) for name in CASES] for _ in range(3)])
    least = results.min(axis=0)
    for name, (first, again, *_), (*_, compiled, peak) in zip(CASES, least, results.max(axis=0)):
        print(
            f"{name:16} {first:5.2f} s = {first / least[0, 0]:4.1f} units, {peak:.0f} MB; again "
            f"1/{first / again:.0f} of that, with {compiled:.0f} compilations"
        )


if __name__ == "__main__":
    print(json.dumps(_twice(sys.argv[1])))
