"""Settings of JAX and of Python that users have."""

import os
import subprocess
import sys

import jax
import pytest

import meanfield as mf
from meanfield._numerics.tasks import run_tasks

POOL = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
import meanfield as mf

model = mf.ode(lambda x, p: p.a - x, [0.0], {"a": 1})
mf.equilibrium(model)
if __name__ == "__main__":
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        print(mf.sweep(model, {"a": [2, 3]}, pool).x.values.ravel())
"""


def test_a_fork_server_and_a_file_of_flags(tmp_path):
    (script := tmp_path / "script.py").write_text(POOL)
    (flags := tmp_path / "flags").write_text("--xla_cpu_enable_fast_math=false")
    env = os.environ | {"XLA_FLAGS": str(flags)}
    assert subprocess.check_output([sys.executable, script], env=env, timeout=120) == b"[2. 3.]\n"


def test_threads_keep_the_settings_of_their_caller():
    def settings(*_):
        return jax.config.jax_enable_x64, jax.config.jax_default_device

    seen, device = [], jax.devices()[0]
    with jax.enable_x64(False), jax.default_device(device):
        run_tasks(settings, range(2), lambda _, found: seen.append(found), None, "")
    assert seen == [(False, device)] * 2


def test_rank_promotion_may_be_forbidden():
    with jax.numpy_rank_promotion("raise"):
        rates = {"S + I -> 2 I": lambda x, p: p.beta * x.S * x.I, "I -> S": lambda x, p: x.I}
        eq = mf.equilibrium(sis := mf.reactions(rates, {"S": 0.99, "I": 0.01}, {"beta": 2}))
        assert mf.sensitivity(eq, "I")["beta"] == pytest.approx(0.25)
        assert mf.simulate(sis, 1000, range(20)).plot().lines
