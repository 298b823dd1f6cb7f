"""What a user waits for first. Each figure is the least of three fresh processes."""

import os
import subprocess
import sys
import tempfile
import time

_MODEL = """
import meanfield as mf
from systems import LossNetwork
model = LossNetwork([0.68, 9], 1, 0, [1, 20], 20)
"""


def _inside(code: str, setup: str = "") -> float:
    script = f"from time import time\n{setup}\nstart = time()\n{code}\nprint(time() - start)"
    return float(subprocess.check_output([sys.executable, "-c", script]))


def _beside(name: str, ours: str, theirs: str) -> None:
    mine, bare = map(min, zip(*((_inside(ours), _inside(theirs)) for _ in range(3))))
    print(f"{name:44} {mine:5.2f} s  diffrax {bare:.2f} s  ours takes {mine / bare:.2f} of that")


def _command(cache: str, *words: str) -> float:
    start = time.perf_counter()
    env = {**os.environ, "JAX_COMPILATION_CACHE_DIR": cache}
    subprocess.check_output([sys.executable, "-m", "systems", *words], env=env)
    return time.perf_counter() - start


def run() -> None:
    _beside("import", "import meanfield", "import diffrax")
    first = min(_inside("mf.equilibria(model)", _MODEL) for _ in range(3))
    print(f"{'first equilibria':44} {first:5.2f} s")
    with tempfile.TemporaryDirectory() as cache:
        first, *later = (_command(cache, "loss-network") for _ in range(3))
        print(
            f"{'meanfield loss-network':44} {first:5.2f} s, then {min(later):.2f} s from its cache"
        )
        print(f"{'meanfield --help':44} {min(_command(cache, '--help') for _ in range(3)):5.2f} s")
