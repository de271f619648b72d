"""Calling a user's test in a forked process, which can be ended if it hangs.

Nothing less will stop compiled code, or a program that the test has started.
"""

import multiprocessing
import os
import signal
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection
from typing import Any, NamedTuple, NoReturn

CAN_FORK = hasattr(os, "fork")
_GRACE = 10  # seconds past its limit, at which a child whose parent has died ends itself

# The work for one item. It calls its second argument to start the clock anew.
Work = Callable[[int, Callable[[], None]], Any]


class NoAnswer(NamedTuple):
    reason: str


def _serve(work: Work, items: Sequence[int], seconds: float, pipe: Connection) -> NoReturn:
    def restart_clock() -> None:
        signal.setitimer(signal.ITIMER_REAL, seconds + _GRACE)
        pipe.send(None)

    try:
        os.setpgid(0, 0)  # so that the programs that it starts can be ended with it
        signal.signal(signal.SIGALRM, signal.SIG_DFL)
        for item in items:
            pipe.send(work(item, restart_clock))
    finally:
        os._exit(0)


def _next_answer(pipe: Connection, seconds: float) -> Any:
    while pipe.poll(seconds):
        try:
            message = pipe.recv()
        except EOFError:
            return NoAnswer("the test crashed its process")
        if message is not None:
            return message
    return NoAnswer(f"timeout: no answer in {seconds:g} s")


def _from_one_child(work: Work, items: Sequence[int], seconds: float) -> list[Any]:
    """Return the answers up to the first that does not come."""
    receiving, sending = multiprocessing.Pipe(duplex=False)
    with warnings.catch_warnings(action="ignore"):  # that this process has other threads
        child = os.fork()
    if child == 0:
        receiving.close()
        _serve(work, items, seconds, sending)
    sending.close()
    answers: list[Any] = []
    try:
        for _ in items:
            answers.append(_next_answer(receiving, seconds))
            if isinstance(answers[-1], NoAnswer):
                break
    finally:
        for end in (os.killpg, os.kill):
            with suppress(ProcessLookupError, PermissionError):
                end(child, signal.SIGKILL)
        os.waitpid(child, 0)
        receiving.close()
    return answers


def within_time_limit(work: Work, items: Sequence[int], seconds: float) -> Iterator[Any]:
    """Yield the work's answer for each item, or `NoAnswer` where it took too long."""
    while items:
        answers = _from_one_child(work, items, seconds)
        yield from answers
        items = items[len(answers) :]
