"""Calls that ask for too much. `test_limits.py` runs this file under a cap on memory and time."""

import json
import resource
import signal
import time

import jax.numpy as jnp
import numpy as np
from servers import stealing
from zoo import cubic, gene, sis

import meanfield as mf
from systems import ASIP, CSMA, ControlledQueue, LocalChoice, LossNetwork, RandomChoice

MEMORY, SECONDS = 2**30, 30


def queue(levels):
    up = np.diff(np.eye(levels), axis=0)
    return mf.population(up, lambda x, p: x[:-1], np.eye(levels)[0])


def huge(x, p):
    return jnp.outer(jnp.arange(1e5), jnp.arange(1e5)) * x[0]


def calls():
    low, high = mf.equilibrium(gene), mf.equilibrium(gene, [2.0])
    network, wide = LossNetwork([1, 1], 1, 0, [1, 2], 5), np.eye(1, 3_000_000)[0]
    sizes = np.arange(2, 2000)
    return {
        "levels": lambda: RandomChoice(0.5, levels=10**10),
        "levels of pairs": lambda: mf.integrate(LocalChoice(0.5, levels=10**6), [0, 1]),
        "levels of a user's model": lambda: mf.unbounded(queue, 10**10),
        "levels of CSMA": lambda: CSMA([(0, 1)], 0.1, 1, 1, levels=10**10),
        "objects": lambda: mf.objects({"a": 10**5, "b": 10**5, "c": None}, {}),
        "meetings": lambda: stealing(levels=10**5),
        "recorded jobs": lambda: mf.simulate(RandomChoice(0.5), 10**10, [0, 1], sojourns=True),
        "a buffer": lambda: CSMA([(0, 1)], 0.1, 1, 1, buffer=1e10),
        "a metric": lambda: mf.ode(lambda x, p: -x, [1.0], metrics={"huge": huge}),
        "a wide start": lambda: mf.integrate(RandomChoice(0.5), [0, 1], wide),
        "a wide guess": lambda: mf.equilibrium(mf.unbounded(queue), wide),
        "sizes": lambda: mf.sweep(network, {"capacity": sizes}),
        "a size": lambda: mf.sweep(network, {"capacity": [5, 10**10]}),
        "a grid": lambda: mf.sweep(cubic, {"r": np.ones(10**5), "speed": np.ones(10**5)}),
        "replicas": lambda: mf.simulate(sis, 10, [0, 1], replicas=10**10),
        "controlled queues": lambda: ControlledQueue(1, mf.laws.Exponential(1)).simulate(
            1000, replicas=10**9
        ),
        "lattices": lambda: ASIP(1, [1, 2]).simulate([0, 1], replicas=10**9),
        "basins": lambda: mf.basins(gene, 10**10),
        "switches": lambda: mf.switching_times(low, high, 10, 1, replicas=10**10),
        "times": lambda: mf.integrate(RandomChoice(0.5, levels=10**5), np.arange(1e5)),
    }


def outcome(call):
    started = time.perf_counter()
    signal.alarm(SECONDS)
    try:
        call()
    except Exception as error:
        return f"{type(error).__name__}: {error}", time.perf_counter() - started
    return "no error", time.perf_counter() - started


if __name__ == "__main__":
    cases = calls()
    with open("/proc/self/statm") as file:
        mapped = int(file.read().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (mapped + MEMORY,) * 2)
    print(json.dumps({name: outcome(call) for name, call in cases.items()}, indent=1))
