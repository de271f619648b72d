"""joblib workers on this machine or on a Dask cluster."""

import asyncio
import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import joblib

from ghlsim.errors import GhlsimError
from ghlsim.startup import import_for_good

CONNECT_SECONDS = 4
WORKER_WAIT_SECONDS = 1800  # a batch queue can be slow to start the first worker
CARRY_ON = "Finished chunks are kept: run the same command to carry on."
log = logging.getLogger("ghlsim")

Tasks = Iterable[tuple[Any, ...]]
Starmap = Callable[[Callable[..., Any], Tasks], Generator[Any]]


@dataclass(frozen=True)
class Execution:
    """How the work is done. None of it changes a result."""

    n_jobs: int
    backend: str
    scheduler: str | None
    memory_mb: int
    chunk_size: int | None


def _start_worker(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and do not outlive one that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()
    import_for_good("ghlsim.study.run.simulate")


def _connect(stack: ExitStack, execution: Execution) -> Any:
    try:
        import distributed
    except ImportError:
        raise GhlsimError(
            'backend=dask needs the dask extra: run pip install ".[dask]" in a clone of ghlsim.'
        ) from None
    # It logs tracebacks for a lost connection, which is reported here in one line.
    logging.getLogger("distributed.client").setLevel(logging.CRITICAL)
    if execution.scheduler is None:
        cluster = distributed.LocalCluster(
            n_workers=joblib.effective_n_jobs(execution.n_jobs),
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        )
        return stack.enter_context(distributed.Client(stack.enter_context(cluster)))
    try:
        client = distributed.Client(execution.scheduler, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TimeoutError):
        raise GhlsimError(
            f"cannot reach a Dask scheduler at {execution.scheduler}. Check that it is running, "
            "and that the address has the form tcp://HOST:PORT."
        ) from None
    stack.enter_context(client)
    if not client.nthreads():
        log.warning("The scheduler has no workers yet. Waiting for the first.")
        try:
            client.wait_for_workers(1, timeout=WORKER_WAIT_SECONDS)
        except TimeoutError:
            raise GhlsimError(f"no worker joined {execution.scheduler}. Start one.") from None
    return client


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


def _starmap(function: Callable[..., Any], tasks: Tasks, **options: Any) -> Generator[Any]:
    parallel = joblib.Parallel(return_as="generator_unordered", batch_size=1, **options)
    with _interrupt_held_back():
        results = parallel(joblib.delayed(function)(*task) for task in tasks)
    try:
        for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
            yield result
    finally:
        with warnings.catch_warnings(action="ignore"):  # that unfinished tasks are dropped
            results.close()


def _on_this_machine(n_jobs: int, function: Callable[..., Any], tasks: Tasks) -> Generator[Any]:
    try:
        yield from _starmap(function, tasks, n_jobs=n_jobs)
    except BrokenExecutor:
        raise GhlsimError(
            f"a worker process died: it was killed, ran out of memory or crashed. {CARRY_ON}"
        ) from None


def _on_the_cluster(function: Callable[..., Any], tasks: Tasks) -> Generator[Any]:
    try:
        # A cluster can grow during the run, so queue more than it can take now.
        yield from _starmap(function, tasks, n_jobs=-1, pre_dispatch=1000)
    except GhlsimError:
        raise
    except (Exception, asyncio.CancelledError) as error:  # Dask has many, for lost processes
        cause = f"{type(error).__name__}: {error}".split("\n")[0][:200].rstrip(".")
        raise GhlsimError(
            f"the cluster failed ({cause}). Check that its scheduler and workers are running, "
            f"with this version of ghlsim. {CARRY_ON}"
        ) from None


@contextmanager
def workers(execution: Execution) -> Iterator[Starmap]:
    """Yield a function that maps over tasks, and gives each result as soon as it is ready."""
    with ExitStack() as stack:
        if execution.backend == "dask":
            client = _connect(stack, execution)
            with joblib.parallel_config(backend="dask", client=client):
                yield _on_the_cluster
        else:
            start = {"initializer": _start_worker, "initargs": (os.getpid(),)}
            with joblib.parallel_config(backend="loky", inner_max_num_threads=1, **start):
                yield partial(_on_this_machine, execution.n_jobs)
