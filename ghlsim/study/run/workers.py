"""Worker processes: joblib's on this machine, or those of a Dask cluster.

A worker loads this module first. It leaves the scientific libraries to `import_for_good`.
"""

import os
import signal
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Any

import joblib

from ghlsim.errors import CARRY_ON, GhlsimError
from ghlsim.startup import import_for_good
from ghlsim.study.plugins.time_limit import end_with_parent
from ghlsim.study.run.cluster import connected, on_the_cluster

if TYPE_CHECKING:
    from ghlsim.study.model.settings import Execution

Tasks = Iterable[tuple[Any, ...]]
Starmap = Callable[[Callable[..., Any], Tasks], Generator[Any]]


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
