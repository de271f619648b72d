"""How far long work is: a bar on a terminal, plain lines elsewhere."""

import sys
import time
from datetime import timedelta
from types import TracebackType

from rich import progress as bars
from rich.console import Console

_SECONDS_BETWEEN_LINES = 5


class Progress:
    """Counts what is computed, and shows it if `visible`, once `quiet_seconds` have passed."""

    def __init__(self, visible: bool, noun: str = "replicates", quiet_seconds: float = 0) -> None:
        self._noun, self._shown_from = noun, time.monotonic() + quiet_seconds
        self.done = self.total = 0
        self._lines = visible and not sys.stderr.isatty()
        self._bar = bars.Progress(
            bars.BarColumn(),
            bars.TextColumn("{task.completed:,} of {task.total:,} " + noun + ","),
            bars.TextColumn("{task.fields[left]}"),
            console=Console(stderr=True),
            transient=True,
            disable=not visible or self._lines,
        )
        self._task = self._bar.add_task("", total=0, left="starting; a first run compiles")
        self._first: tuple[float, int] | None = None
        self._last_line = time.monotonic()

    def __enter__(self) -> "Progress":
        self._show_if_due()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _show_if_due(self) -> None:
        if time.monotonic() >= self._shown_from:
            self._bar.start()

    def expect(self, remaining: int, at_most: bool = False) -> None:
        """Say how much is left of the whole work. A later call corrects it."""
        first, before = not self.total, self.total
        self.total = self.done + remaining
        self._bar.update(self._task, total=self.total)
        if self._lines and first and remaining:
            print(
                f"Simulating {'up to about ' * at_most}{remaining:,} {self._noun}",
                file=sys.stderr,
                flush=True,
            )
        elif before > self.total and not remaining:
            self.advance(0)

    def advance(self, replicates: int) -> None:
        now = time.monotonic()
        self.done += replicates
        # The rate is measured from the first result, which leaves out start-up and compilation.
        self._first = self._first or (now, self.done)
        left = "estimating the time remaining"
        if self.done > self._first[1] or self.done == self.total:
            pace = (now - self._first[0]) / max(self.done - self._first[1], 1)
            left = f"{timedelta(seconds=round(pace * (self.total - self.done)))} remaining"
        self._bar.update(self._task, completed=self.done, left=left)
        self._show_if_due()
        due = now - self._last_line >= _SECONDS_BETWEEN_LINES or self.done == self.total
        if self._lines and due:
            self._last_line = now
            print(
                f"{self.done:,} of {self.total:,} {self._noun}, {left}", file=sys.stderr, flush=True
            )
