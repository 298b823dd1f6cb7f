"""What a user waits for first. Each figure is the least of three fresh processes."""

import os
import subprocess
import sys
import tempfile
import time

from . import waits

_MODEL = """
import meanfield as mf
from systems import LossNetwork
model = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
"""


def _inside(code: str, setup: str = "") -> float:
    script = f"from time import time\n{setup}\nstart = time()\n{code}\nprint(time() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def _command(cache: str, *words: str) -> float:
    start = time.perf_counter()
    env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.check_output([sys.executable, "-m", "systems", *words], env=env)
    return time.perf_counter() - start


def run() -> None:
    unit = waits.unit()
    for name in ("meanfield", "jax"):
        print(f"{'import ' + name:44} {min(_inside(f'import {name}') for _ in range(3)):5.2f} s")
    first = min(_inside("mf.equilibria(model)", _MODEL) for _ in range(3))
    print(f"{'first equilibria':44} {first:5.2f} s")
    firsts = []
    for _ in range(3):
        with tempfile.TemporaryDirectory() as cache:
            firsts.append(_command(cache, "loss-network"))
            later, helped = _command(cache, "loss-network"), _command(cache, "--help")
    print(
        f"{'meanfield loss-network':44} {min(firsts):5.2f} s = {min(firsts) / unit:.1f} units, "
        f"then {later:.2f} s from its cache"
    )
    print(f"{'meanfield --help':44} {helped:5.2f} s")
