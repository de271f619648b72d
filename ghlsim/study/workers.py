"""joblib workers on this machine or on a Dask cluster."""

import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

import joblib

from ghlsim.errors import GhlsimError
from ghlsim.study.config import Execution

CONNECT_SECONDS = 4
WORKER_WAIT_SECONDS = 1800  # a batch queue can be slow to start the first worker
CARRY_ON = "Finished chunks are kept: run the same command to carry on."
log = logging.getLogger("ghlsim")

Map = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]


def _follow_parent(parent: int) -> None:
    """In a worker: leave Ctrl-C to the parent, and do not outlive one that was killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=watch, daemon=True).start()


def _connect(stack: ExitStack, execution: Execution) -> Any:
    try:
        import distributed
    except ImportError:
        raise GhlsimError(
            'backend=dask needs the dask extra: run pip install ".[dask]" in a clone of ghlsim.'
        ) from None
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


def _local_backend(
    stack: ExitStack, execution: Execution
) -> tuple[int, tuple[type[BaseException], ...]]:
    stack.enter_context(
        joblib.parallel_config(
            backend="loky",
            inner_max_num_threads=1,
            initializer=_follow_parent,
            initargs=(os.getpid(),),
        )
    )
    return execution.n_jobs, (BrokenExecutor,)


def _dask_backend(
    stack: ExitStack, execution: Execution
) -> tuple[int, tuple[type[BaseException], ...]]:
    client = _connect(stack, execution)
    from distributed import KilledWorker

    stack.enter_context(joblib.parallel_config(backend="dask", client=client))
    return -1, (KilledWorker,)


@contextmanager
def workers(execution: Execution) -> Iterator[Map]:
    """Yield a function that maps over tasks, and gives each result as soon as it is ready."""
    with ExitStack() as stack:
        dask = execution.backend == "dask"
        n_jobs, deaths = (_dask_backend if dask else _local_backend)(stack, execution)

        def run(function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]) -> Iterator[Any]:
            parallel = joblib.Parallel(
                n_jobs,
                return_as="generator_unordered",
                batch_size=1,
                # A cluster can grow during the run, so keep more in its queue than it can take now.
                pre_dispatch=1000 if dask else "2 * n_jobs",
            )
            try:
                yield from parallel(joblib.delayed(function)(*task) for task in tasks)
            except deaths:
                raise GhlsimError(
                    "a worker process died: it was killed, ran out of memory or crashed. "
                    + CARRY_ON
                ) from None

        yield run
