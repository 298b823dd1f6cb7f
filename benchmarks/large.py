"""Large models with no hook, each in a fresh process. The unit is a first bare `diffeqsolve`."""

import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse
from scipy.integrate import solve_ivp

import meanfield as mf

from . import models, waits
from .measure import peak_memory, report, timed
from .trajectories import ATOL, RTOL


def _cache(items: int) -> str:
    eq = mf.equilibrium(models.cache(items, (items // 4, items * 15 // 100)))
    return f"{eq.stability.kind}, {mf.sensitivity(eq, 'miss')['popularity'].size:,} derivatives"


def _refined(items: int) -> str:
    eq = mf.equilibrium(models.cache_of_swaps(items, (items // 4, items * 15 // 100)))
    return f"miss {mf.refine(eq).metrics(1)['miss']:.10f}"


def _rmftool(items: int) -> str:
    import rmftool

    lists, popularity = (items // 4, items * 15 // 100), models.popularities(items)
    swaps, others = np.zeros((items, items, 3, 3, 3, 3)), 1 - np.eye(items)
    for s, size in enumerate(lists):
        swaps[:, :, s, s + 1, s + 1, s] = popularity[:, None] * others / size
    model = rmftool.HetPP()
    model.add_rate_tensors(np.zeros((items, 3, 3)), swaps)
    model.set_initial_state(np.eye(3).repeat([items - sum(lists), *lists], axis=0))
    limit, bias, _ = model.meanFieldExpansionSteadyState(order=1)
    return f"miss {popularity @ (limit + bias)[:, 0]:.10f}"


def _routing_equilibria() -> str:
    return ", ".join(eq.stability.kind for eq in mf.equilibria(models.routing(1000, 0.94)))


def _routing_folds() -> str:
    points = mf.continuation(models.routing(1000, 0.94), "load", (0.85, 1.05)).points
    return ", ".join(f"{point.kind} at {point.parameter:.10f}" for point in points)


CASES: dict[str, Callable[[], str]] = {
    "cache, 3,000 items": partial(_cache, 3000),
    "cache, 30,000 items": partial(_cache, 30_000),
    "routing, equilibria": _routing_equilibria,
    "routing, continuation": _routing_folds,
    "1/N term, 40 items": partial(_refined, 40),
    "rmftool, 40 items": partial(_rmftool, 40),
    "1/N term, 1,000 items": partial(_refined, 1000),
}


def _stiff(classes: int, levels: int) -> None:
    model, ts = models.queues(classes, levels), np.linspace(0, 200, 101)
    speeds, start = np.asarray(model.params.speeds), np.ravel(model.initial_state())
    chain = scipy.sparse.diags_array([1.0] * 3, offsets=[-1, 0, 1], shape=(levels, levels))
    ring = np.roll(np.eye(classes), 1, 0) + np.roll(np.eye(classes), -1, 0)
    pattern = scipy.sparse.kron(np.eye(classes), chain) + scipy.sparse.kron(
        ring, np.ones(chain.shape)
    )

    def drift(t: float, x: np.ndarray) -> np.ndarray:
        return models.queues_drift(np, x.reshape(classes, levels), speeds).ravel()

    # With long chains, BDF's differences take far longer than LSODA does with the band alone.
    options = {"LSODA": {"lband": 1, "uband": 1}} | (
        {"BDF": {"jac_sparsity": pattern}} if levels < 100 else {}
    )
    solve = partial(solve_ivp, drift, (0, 200), start, t_eval=ts, rtol=RTOL, atol=ATOL)
    runs = {name: timed(partial(solve, method=name, **options[name])) for name in options}
    best = min(runs, key=lambda name: runs[name].warm)
    ours = timed(lambda: mf.integrate(model, ts, rtol=RTOL, atol=ATOL).xs)
    gap = np.abs(ours.result.reshape(ts.size, -1) - runs[best].result.y.T).max()
    report(
        f"stiff: {classes} classes of {levels} levels",
        ours,
        best,
        runs[best].warm,
        f"gap {gap:.0e}",
    )


def run() -> None:
    unit = waits.unit()
    for name in CASES:
        subprocess.run([sys.executable, "-m", __name__, name, str(unit)], check=False)
    for shape in ((10, 64), (10, 640), (100, 64)):
        _stiff(*shape)


if __name__ == "__main__":
    started = time.perf_counter()
    note, spent = CASES[sys.argv[1]](), time.perf_counter() - started
    units = spent / float(sys.argv[2])
    print(
        f"{sys.argv[1]:24} {spent:6.1f} s = {units:4.1f} units, at {peak_memory():5.0f} MB  {note}"
    )
