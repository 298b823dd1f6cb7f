"""Independent tasks on every core or on an executor, with a progress bar and a way to stop."""

import concurrent.futures as futures
import contextlib
import functools
import os
import pickle
import queue
import threading
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from .._errors import ModelError, SolverError

# A task tells this how far it is, from 0 to 1, and learns whether to go on.
Watch = Callable[[float], bool]
Task = Callable[[Any, Watch], Any]

STRETCH = 0.2  # seconds: about how long compiled code runs before it looks for Ctrl-C
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def progress_bar(title: str, total: float) -> Any:
    """A bar that shows only once the work has taken two seconds."""
    from tqdm import tqdm

    style = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"
    return tqdm(
        total=total, desc=title, delay=2, leave=False, bar_format=style, miniters=0, mininterval=0.5
    )


def read_executor(executor: Any) -> futures.Executor | None:
    if hasattr(executor, "get_executor"):  # a Dask client
        return executor.get_executor(pure=False)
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
    return executor


@functools.lru_cache(4)  # the same functions again, so that a worker compiles once
def _unpack(payload: bytes) -> Task:
    return pickle.loads(payload)


def _run_packed(payload: bytes, item: Any) -> Any:
    return _unpack(payload)(item, lambda _: True)


def run_tasks(
    task: Task,
    items: Sequence,
    keep: Callable[[Any, Any], None],
    executor: futures.Executor | None,
    title: str,
) -> BaseException | None:
    """Call `keep(item, task(item, watch))` for each item, in any order and in this thread.

    Returns what ended the work early, if anything did: Ctrl-C, or a task's error. Tasks that run
    in this process are then told to stop, and what they return is kept too.
    """
    pool, stop = executor or futures.ThreadPoolExecutor(CORES), threading.Event()
    local, shares = isinstance(pool, futures.ThreadPoolExecutor), [0.0] * len(items)
    pending: dict[futures.Future, int] = {}
    finished: queue.SimpleQueue = queue.SimpleQueue()

    def watch(i: int, share: float) -> bool:
        shares[i] = share
        return not stop.is_set()

    def collect(future: futures.Future) -> None:
        keep(items[pending[future]], future.result())
        shares[pending.pop(future)] = 1.0

    bar = progress_bar(title, len(items))
    try:
        payload = b"" if local else _pack(task)
        for i, item in enumerate(items):
            call = (
                (task, item, functools.partial(watch, i)) if local else (_run_packed, payload, item)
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
