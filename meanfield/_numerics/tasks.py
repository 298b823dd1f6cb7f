"""Independent tasks on every core or on an executor, with a progress bar and a way to stop."""

import concurrent.futures as futures
import contextlib
import dataclasses
import functools
import os
import pickle
import queue
import tempfile
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax

from .._compat.xla import is_forked_from_jax
from .._errors import ModelError, SolverError

# A task tells this how far it is, from 0 to 1, and learns whether to go on.
Watch = Callable[[float], bool]
Task = Callable[[Any, Watch], Any]

STRETCH = 0.2  # seconds: about how long compiled code runs before it looks for Ctrl-C
_MOST_CHANGE = 4  # the factor by which the work in a stretch may differ from that in the last
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress_bar(title: str, total: float | None, items: Any = None) -> Any:
    """A bar that shows only once the work has taken two seconds. With no total, it is a line."""
    from tqdm import tqdm

    style = (
        "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}" if total else "{desc} {elapsed}"
    )
    shown: dict = {"delay": 2, "leave": False, "miniters": 0, "mininterval": 0.5}
    return tqdm(items, title, total, bar_format=style, **shown)


@contextlib.contextmanager
def progress_line(title: str) -> Iterator[Callable[[str], None]]:
    """For work of unknown length: a function that says what is being done."""
    with progress_bar(title, None) as bar:

        def say(text: str) -> None:
            bar.set_description_str(f"{title}: {text}", refresh=False)
            bar.update()

        yield say


@contextlib.contextmanager
def showing_progress(title: str) -> Iterator[Watch]:
    """The watch of work in this thread. It makes its bar, which takes time, only for long work."""
    started, bars = time.perf_counter(), list[Any]()

    def watch(share: float) -> bool:
        if not bars and time.perf_counter() > started + STRETCH:
            bars.append(progress_bar(title, 1))
        for bar in bars:
            bar.update(min(share, 1) - bar.n)
        return True

    try:
        yield watch
    finally:
        for bar in bars:
            bar.close()


@dataclasses.dataclass
class Stretch:
    """One call of compiled code. The caller reads how much `work` to ask for, and sets the rest."""

    work: int
    done: float = 0.0  # the share of the whole
    used_up: bool = True  # False if it ended for another reason, and so was quicker than its work


@dataclasses.dataclass
class Pace:
    """The work that takes about STRETCH seconds, as learnt so far. Threads may share one."""

    work: int
    least: int = 1

    def stretches(self, watch: Watch) -> Iterator[Stretch]:
        """Until the loop over them breaks, or `watch` says to stop."""
        while True:
            started = time.perf_counter()
            yield (stretch := Stretch(self.work))
            factor = STRETCH / max(time.perf_counter() - started, STRETCH / _MOST_CHANGE)
            if stretch.used_up or factor < 1 / 2:
                self.work = max(round(stretch.work * max(factor, 1 / _MOST_CHANGE)), self.least)
            if not watch(stretch.done):
                return


def read_executor(executor: Any) -> Any:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor
    if executor is not None and not isinstance(executor, futures.Executor):
        raise ModelError(
            f"executor must be a concurrent.futures.Executor or a dask.distributed.Client, not "
            f"{executor!r:.80}."
        )
    context = getattr(executor, "_mp_context", None)
    if context is not None and context.get_start_method() == "fork":
        raise ModelError(
            "This pool forks its workers, and JAX hangs in a fork. Make it with "
            "mp_context=multiprocessing.get_context('spawn')."
        )
    if context is not None and context.get_start_method() == "forkserver":
        # By default the server runs the user's script, and with it JAX, before it forks.
        context.set_forkserver_preload([])
    return executor


@functools.lru_cache(4)  # the same functions again, so that a worker compiles once
def _unpack(payload: bytes) -> Task:
    return pickle.loads(payload)


def _run_packed(payload: bytes, wanted: Callable[[], bool], item: Any) -> Any:
    if is_forked_from_jax():
        raise ModelError(
            "This worker was forked from a process in which JAX had run, so it would hang. Make "
            "the pool with mp_context=multiprocessing.get_context('spawn')."
        )
    asked, going = time.monotonic(), True

    def watch(_: float) -> bool:
        nonlocal asked, going
        if going and time.monotonic() > asked + STRETCH:
            asked, going = time.monotonic(), wanted()
        return going

    return _unpack(payload)(item, watch)


@contextlib.contextmanager
def _while_wanted(executor: Any) -> Iterator[Callable[[], bool]]:
    """A function that tells a task in another process whether this context is still open."""
    if hasattr(executor, "get_executor"):
        key = f"meanfield-{uuid.uuid4()}"
        executor.set_metadata(key, True)
        try:
            yield functools.partial(_dask_wants, key)
        finally:
            with contextlib.suppress(Exception):  # the cluster may be gone
                executor.set_metadata(key, False)
    elif isinstance(executor, futures.ProcessPoolExecutor):
        with tempfile.TemporaryDirectory() as folder:
            yield functools.partial(os.path.exists, folder)
    else:
        yield functools.partial(bool, True)


def _dask_wants(key: str) -> bool:
    from distributed import get_client

    return get_client().get_metadata(key, False)


def with_settings(task: Callable) -> Callable:
    """For another thread, with those of JAX's settings that are local to this one."""
    config: Any = jax.config
    x64, device = config.jax_enable_x64, config.jax_default_device
    precision, ranks = config.jax_default_matmul_precision, config.jax_numpy_rank_promotion

    def run(*arguments: Any) -> Any:
        with (
            jax.enable_x64(x64),
            jax.default_device(device),
            jax.default_matmul_precision(precision),
            jax.numpy_rank_promotion(ranks),
        ):
            return task(*arguments)

    return run


def run_tasks(
    task: Task,
    items: Sequence,
    keep: Callable[[Any, Any], None],
    executor: Any,
    title: str,
) -> BaseException | None:
    """Call `keep(item, task(item, watch))` for each item, in any order and in this thread.

    Returns what ended the work early, if anything did: Ctrl-C, or a task's error. Running tasks are
    then told to stop. What those in this process return is kept too.
    """
    pool, stop = executor or futures.ThreadPoolExecutor(CORES), threading.Event()
    pool = pool.get_executor(pure=False) if hasattr(pool, "get_executor") else pool
    local, shares = isinstance(pool, futures.ThreadPoolExecutor), [0.0] * len(items)
    pending: dict[futures.Future, int] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()

    def watch(i: int, share: float) -> bool:
        shares[i] = share
        return not stop.is_set()

    def collect(future: futures.Future) -> None:
        keep(items[pending[future]], future.result())
        shares[pending.pop(future)] = 1.0

    task = with_settings(task) if local else task
    bar, contexts = progress_bar(title, len(items)), contextlib.ExitStack()
    try:
        packed = () if local else (_pack(task), contexts.enter_context(_while_wanted(executor)))
        for i, item in enumerate(items):
            call = (
                (task, item, functools.partial(watch, i)) if local else (_run_packed, *packed, item)
            )
            pending[future := pool.submit(*call)] = i
            future.add_done_callback(finished.put)
        while pending:
            with contextlib.suppress(queue.Empty):
                collect(finished.get(timeout=0.1))
            bar.update(max(min(sum(shares), len(items)) - bar.n, 0))
    except (KeyboardInterrupt, Exception) as cause:
        stop.set()
        for future in [future for future in pending if not future.cancel()]:
            if (local or future.done()) and future.exception() is None:
                collect(future)
        return cause
    finally:
        bar.close()
        contexts.close()
        if executor is None:
            pool.shutdown(wait=False, cancel_futures=True)
    return None


def report_stop(cause: BaseException | None, partial: Any) -> None:
    """Warn that Ctrl-C left a result unfinished, or raise for the error that did."""
    if isinstance(cause, KeyboardInterrupt):
        warnings.warn(
            "Interrupted. The result holds what was done, and NaN for the rest.", stacklevel=3
        )
    elif isinstance(cause, ModelError):
        raise cause
    elif cause is not None:
        raise SolverError(
            f"A worker failed with {cause!r}. `partial` has what was done.", partial
        ) from cause


def _pack(task: Task) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps(task)
    except (TypeError, pickle.PicklingError) as error:
        raise ModelError(
            f"The model cannot be sent to the workers ({error}). Its functions may use numbers, "
            f"arrays and other functions, but no open file, lock or connection."
        ) from None
