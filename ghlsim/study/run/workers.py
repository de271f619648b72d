"""Worker processes: joblib's on this machine, or those of a Dask cluster.

A worker loads this module first. It leaves the scientific libraries to `import_for_good`.

On a cluster, tasks go straight to the scheduler. joblib would run them in this process if the
cluster had one thread at the start, and an adaptive cluster only grows once it has tasks.
"""

import asyncio
import itertools
import logging
import os
import pickle
import signal
import sys
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import joblib

from ghlsim.errors import CARRY_ON, GhlsimError
from ghlsim.study.plugins.time_limit import end_with_parent
from ghlsim.support.process import import_for_good

if TYPE_CHECKING:
    from ghlsim.study.model.settings import Execution

CONNECT_SECONDS = 4
WORKER_WAIT_SECONDS = 1800  # a batch queue can be slow to start a worker
QUEUED = 1000  # tasks; more than the cluster can take now, as it may grow
QUEUED_BYTES = 500_000_000
Tasks = Iterable[tuple[Any, ...]]
Starmap = Callable[[Callable[..., Any], Tasks], Generator[Any]]
log = logging.getLogger("ghlsim")


@contextmanager
def _quietened(logger_name: str) -> Iterator[None]:
    logger = logging.getLogger(logger_name)
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        logger.setLevel(level)


@contextmanager
def _environment_restored() -> Iterator[None]:
    """Undo the variables that Dask sets in this process, for its workers to inherit."""
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in set(os.environ) - set(before):
            del os.environ[name]
        os.environ.update(before)


def _let_dask_kill_workers() -> None:
    """Dask kills a worker that is slow to close, by a method that joblib's processes lack."""
    if sys.platform == "win32":
        return
    from joblib.externals.loky.backend.popen_loky_posix import Popen

    def kill(process: Any) -> None:
        if process.poll() is None:
            os.kill(process.pid, signal.SIGKILL)

    if not hasattr(Popen, "kill"):
        Popen.kill = kill


@contextmanager
def _local_cluster(workers: int) -> Iterator[Any]:
    import dask
    import distributed

    _let_dask_kill_workers()
    # Python's own way of starting a worker runs the user's script again. joblib's does not.
    with (
        dask.config.set({"distributed.worker.multiprocessing-method": "loky"}),
        _environment_restored(),
        distributed.LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            worker_dashboard_address="127.0.0.1:0",
            silence_logs=logging.CRITICAL,
        ) as cluster,
    ):
        yield cluster


@contextmanager
def connected(scheduler: str | None, local_workers: int) -> Iterator[Any]:
    """Yield a client of the scheduler at this address, or of a new cluster on this machine."""
    try:
        import distributed
    except ImportError:
        raise GhlsimError(
            'backend=dask needs the dask extra: run pip install ".[dask]" in a clone of ghlsim.'
        ) from None
    with ExitStack() as stack:
        # These log tracebacks for a lost connection, which is reported here in one line.
        stack.enter_context(_quietened("distributed.client"))
        stack.enter_context(_quietened("distributed.batched"))
        if scheduler is None:
            cluster = stack.enter_context(_local_cluster(local_workers))
            client = distributed.Client(cluster, set_as_default=False)
        else:
            try:
                client = distributed.Client(
                    scheduler, timeout=CONNECT_SECONDS, set_as_default=False
                )
            except (OSError, ValueError, TimeoutError):
                raise GhlsimError(
                    f"cannot reach a Dask scheduler at {scheduler}. Check that it is running, "
                    "and that the address has the form tcp://HOST:PORT."
                ) from None
        yield stack.enter_context(client)


def _wait_for_a_result(client: Any, pending: Any) -> None:
    idle_since = None
    for tick in itertools.count(1):
        if pending.has_ready():
            return
        time.sleep(0.01)
        if tick % 100:  # ask about the workers only once a second
            continue
        if client.nthreads():
            idle_since = None
        elif idle_since is None:
            idle_since = time.monotonic()
            log.warning("The scheduler has no workers. Waiting for one to join.")
        elif time.monotonic() - idle_since > WORKER_WAIT_SECONDS:
            raise GhlsimError(f"no worker joined {client.scheduler.address}. Start one. {CARRY_ON}")


def _queue_length(client: Any, tasks: list[tuple[Any, ...]]) -> int:
    """Decide how many tasks may wait. A task carries its design's data, so it can be large."""
    sample = tasks[:: len(tasks) // 20 + 1]
    largest = max((len(pickle.dumps(task)) for task in sample), default=1)
    enough_to_keep_busy = max(2 * sum(client.nthreads().values()), 4)
    return min(QUEUED, max(QUEUED_BYTES // largest, enough_to_keep_busy))


def on_the_cluster(
    client: Any, function: Callable[..., Any], tasks: Iterable[tuple[Any, ...]]
) -> Generator[Any]:
    """Call the function with each task's arguments, and yield the results as they come."""
    import distributed

    tasks = list(tasks)
    waiting = enumerate(tasks)

    def submit_next(count: int) -> list[Any]:
        futures = []
        for position, task in itertools.islice(waiting, count):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Sending large graph")
                # In a partial, Dask leaves the arguments alone instead of searching them for tasks.
                futures.append(
                    client.submit(partial(function, *task), pure=False, priority=-position)
                )
        return futures

    try:
        pending = distributed.as_completed(submit_next(_queue_length(client, tasks)), client.loop)
        while not pending.is_empty():
            _wait_for_a_result(client, pending)
            yield next(pending).result()
            pending.update(submit_next(1))
    except GhlsimError:
        raise
    except (Exception, asyncio.CancelledError) as error:  # Dask has many, for lost processes
        first_line = f"{type(error).__name__}: {error}".split("\n")[0]
        raise GhlsimError(
            f"the cluster failed ({first_line[:200].rstrip('.')}). Check that its scheduler and "
            f"workers are running, with this version of ghlsim. {CARRY_ON}"
        ) from None


def start_worker(parent: int, generation: str) -> None:
    """Set up a worker. joblib keeps its workers for as long as these arguments stay the same."""
    end_with_parent(parent)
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


def _on_this_machine(
    n_jobs: int, generation: str, function: Callable[..., Any], tasks: Tasks
) -> Generator[Any]:
    """Yield the tasks' results as they come. Closing this with results unread ends the workers."""
    try:
        with joblib.parallel_config(
            backend="loky",
            inner_max_num_threads=1,
            initializer=start_worker,
            initargs=(os.getpid(), generation),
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
def workers(execution: "Execution", runs_users_code: bool) -> Iterator[Starmap]:
    """Yield a function that maps over tasks, and gives each result as soon as it is ready.

    A user's code gets new workers, as it may read or leave anything in a process. Ours does not.
    """
    if execution.backend == "dask":
        with connected(execution.scheduler, joblib.effective_n_jobs(execution.n_jobs)) as client:
            yield partial(on_the_cluster, client)
    else:
        generation = uuid.uuid4().hex if runs_users_code else "ours"
        yield partial(_on_this_machine, execution.n_jobs, generation)
