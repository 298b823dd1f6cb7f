"""What a user waits for first. Each figure is the least of three fresh processes."""

import os
import subprocess
import sys
import tempfile
import time

_MODEL = """
import diffrax, jax, numpy as np, meanfield as mf
from systems import LossNetwork
model, ts = LossNetwork([0.68, 9], 1, 0, [1, 20], 20), np.linspace(0, 100, 101)
"""
_DIFFRAX = """diffrax.diffeqsolve(
    diffrax.ODETerm(lambda t, x, _: model.drift(x)), diffrax.Tsit5(), 0, 100, None,
    model.initial_state(), saveat=diffrax.SaveAt(ts=ts),
    stepsize_controller=diffrax.PIDController(1e-8, 1e-10)).ys.block_until_ready()"""


def _inside(code: str, setup: str = "") -> float:
    script = f"from time import time\n{setup}\nstart = time()\n{code}\nprint(time() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def _beside(name: str, ours: str, theirs: str, setup: str = "") -> None:
    mine, bare = map(min, zip(*((_inside(ours, setup), _inside(theirs, setup)) for _ in range(3))))
    print(f"{name:44} {mine:5.2f} s  diffrax {bare:.2f} s  ours takes {mine / bare:.2f} of that")


def _command(cache: str, *words: str) -> float:
    start = time.perf_counter()
    env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.check_output([sys.executable, "-m", "systems", *words], env=env)
    return time.perf_counter() - start


def run() -> None:
    _beside("import", "import meanfield", "import diffrax")
    _beside("first integrate", "mf.integrate(model, ts, atol=1e-10)", _DIFFRAX, _MODEL)
    first = min(_inside("mf.equilibria(model)", _MODEL) for _ in range(3))
    print(f"{'first equilibria':44} {first:5.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (_command(cache, "loss-network") for _ in range(3))
        print(
            f"{'meanfield loss-network':44} {first:5.2f} s, then {min(later):.2f} s from its cache"
        )
        print(f"{'meanfield --help':44} {min(_command(cache, '--help') for _ in range(3)):5.2f} s")
