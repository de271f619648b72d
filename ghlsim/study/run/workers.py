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
    from ghlsim.study.spec.config import Execution

Tasks = Iterable[tuple[Any, ...]]
Starmap = Callable[[Callable[..., Any], Tasks], Generator[Any]]


def _start_worker(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and do not outlive one that was killed."""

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
    """Workers started meanwhile inherit this, so Ctrl-C cannot break into their start-up."""
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _running(n_jobs: int, function: Callable[..., Any], tasks: Tasks) -> Iterator[Iterator[Any]]:
    """The tasks start at once. Leaving with results unread ends the workers."""
    start = {"initializer": _start_worker, "initargs": (os.getpid(),)}
    try:
        with joblib.parallel_config(backend="loky", inner_max_num_threads=1, **start):
            parallel = joblib.Parallel(n_jobs, return_as="generator_unordered", batch_size=1)
        with _interrupt_held_back():
            results = parallel(joblib.delayed(function)(*task) for task in tasks)
        try:
            yield results
        finally:
            with warnings.catch_warnings(action="ignore"):  # that unfinished tasks are dropped
                results.close()
    except BrokenExecutor:
        raise GhlsimError(
            f"a worker process died: it was killed, ran out of memory or crashed. {CARRY_ON}"
        ) from None


def _on_this_machine(n_jobs: int, function: Callable[..., Any], tasks: Tasks) -> Generator[Any]:
    with _running(n_jobs, function, tasks) as results:
        for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
            yield result


@contextmanager
def importing(module: str, n_jobs: int) -> Iterator[None]:
    """This machine's workers import a module while the block does other work."""
    count = joblib.effective_n_jobs(n_jobs)
    with _running(n_jobs, import_for_good, [(module,)] * count if count > 1 else []) as results:
        yield
        list(results)


@contextmanager
def workers(execution: "Execution") -> Iterator[Starmap]:
    """Yield a function that maps over tasks, and gives each result as soon as it is ready."""
    if execution.backend == "dask":
        with connected(execution.scheduler, joblib.effective_n_jobs(execution.n_jobs)) as client:
            yield partial(on_the_cluster, client)
    else:
        yield partial(_on_this_machine, execution.n_jobs)
