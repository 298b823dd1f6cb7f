import contextlib
import os
from importlib.metadata import version

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

# The tests spend their time compiling, not computing. XLA reads these at the first computation.
_flags = " --xla_backend_optimization_level=0"
_flags += " --xla_cpu_use_fusion_emitters=false" * version("jax").startswith("0.10.")
os.environ["XLA_FLAGS"] = (os.environ.get("XLA_FLAGS", "") + _flags).strip()

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, deadline=None, max_examples=20, database=None)
settings.load_profile("quick")

_compilations = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **info: _compilations.append(info) if "backend_compile" in event else None
)


@pytest.fixture
def compiles_nothing():
    @contextlib.contextmanager
    def check():
        _compilations.clear()
        yield
        assert not _compilations

    return check


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")
