"""Worker processes: joblib's on this machine, or those of a Dask cluster.

A worker loads this module first. It leaves the scientific libraries to `import_for_good`.
"""

import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any

import joblib
import psutil

from ghlsim.errors import CARRY_ON, GhlsimError
from ghlsim.startup import import_for_good
from ghlsim.study.run.cluster import connected, on_the_cluster

if TYPE_CHECKING:
    from ghlsim.study.model.settings import Execution

Tasks = Iterable[tuple[Any, ...]]
Starmap = Callable[[Callable[..., Any], Tasks], Generator[Any]]


def start_worker(parent: int) -> None:
    """Set up a worker, to leave Ctrl-C to its parent, and not to outlive one that was killed."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):  # os.getppid() never changes on Windows
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    import_for_good("ghlsim.study.run.simulate")


@contextmanager
def _interrupt_held_back() -> Iterator[None]:
    """Block Ctrl-C. Workers started meanwhile inherit that, so it cannot break their start-up."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _on_this_machine(n_jobs: int, function: Callable[..., Any], tasks: Tasks) -> Generator[Any]:
    """Yield the tasks' results as they come. Closing this with results unread ends the workers."""
    try:
        with joblib.parallel_config(
            backend="loky",
            inner_max_num_threads=1,
            initializer=start_worker,
            initargs=(os.getpid(),),
        ):
            parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        with _interrupt_held_back():
            results = parallel(joblib.delayed(function)(*task) for task in tasks)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
                yield result
        finally:
            with warnings.catch_warnings(action="ignore"):  # that unfinished tasks are dropped
                results.close()
    except BrokenExecutor:
        raise GhlsimError(
            f"a worker process died: it was killed, ran out of memory or crashed. {CARRY_ON}"
        ) from None


@contextmanager
def workers(execution: "Execution") -> Iterator[Starmap]:
    """Yield a function that maps over tasks, and gives each result as soon as it is ready."""
    if execution.backend == "dask":
        with connected(execution.scheduler, joblib.effective_n_jobs(execution.n_jobs)) as client:
            yield partial(on_the_cluster, client)
    else:
        yield partial(_on_this_machine, execution.n_jobs)
