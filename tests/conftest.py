import contextlib
import gc
import os
import signal
import tempfile

import jax
import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, which have a core each

# The workers and the notebooks share what they compile. Each test session starts with nothing.
if "PYTEST_XDIST_WORKER" not in os.environ:
    _cache = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
    os.environ["JAX_COMPILATION_CACHE_DIR"] = _cache.name
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)

# A job in the background inherits a Ctrl-C that is ignored, which the tests of it could not send.
signal.signal(signal.SIGINT, signal.default_int_handler)

gc.set_threshold(300_000, 50, 1000)  # JAX's caches make each full collection slow
matplotlib.use("agg")
pytest.register_assert_rewrite("drawn")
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


@pytest.fixture
def compilations():
    """A function that names what has been compiled since the test began."""
    _compilations.clear()
    return lambda: [info["fun_name"] for info in _compilations]


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def pytest_collection_modifyitems(items):
    """Long files go first, so that neither worker waits for the other at the end."""
    long = (
        "test_docs",
        "test_notebooks",
        "test_nonsmooth",
        "test_drawn",
        "test_integrate",
        "test_events",
        "test_ends",
        "test_csma",
        "test_units",
        "test_network",
        "test_escape",
        "test_cycles",
        "test_table_of_calls",
        "test_control",
        "test_kinks",
        "test_fit",
        "test_counts",
        "test_asip",
        "test_large",
        "test_loss_network",
        "test_balancing",
    )
    items.sort(key=lambda item: item.path.stem not in long)
