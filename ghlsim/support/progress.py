"""How far long work is: a bar on a terminal or in a notebook, and plain lines elsewhere."""

import sys
import time
from datetime import timedelta
from types import TracebackType
from typing import Any

from rich import progress as bars
from rich.console import Console

_SECONDS_BETWEEN_LINES = 5


class _NotebookBar:
    """A bar in a Jupyter cell's output. It is plain HTML, as rich's would need ipywidgets."""

    def __init__(self) -> None:
        self._display: Any = None

    @staticmethod
    def can_show() -> bool:
        ipython = sys.modules.get("IPython")
        return ipython is not None and hasattr(ipython.get_ipython(), "kernel")

    def show(self, done: int, total: int, text: str) -> None:
        from IPython.display import display

        bar = f'<progress value="{done}" max="{max(total, 1)}"></progress> {text}'
        content = {"text/html": bar, "text/plain": text}
        if self._display is None:
            self._display = display(content, raw=True, display_id=True)
        else:
            self._display.update(content, raw=True)


class Progress:
    """A count of the work that is done. If `visible`, it shows once `quiet_seconds` have passed."""

    def __init__(self, visible: bool, noun: str = "replicates", quiet_seconds: float = 0) -> None:
        self.done = 0
        self.total = 0
        self._noun = noun
        self._goes_on = False
        self._shown_from = time.monotonic() + quiet_seconds
        self._notebook_bar = _NotebookBar() if visible and _NotebookBar.can_show() else None
        self._prints_lines = visible and not sys.stderr.isatty() and self._notebook_bar is None
        self._last_line_time = time.monotonic()
        self._bar = bars.Progress(
            bars.BarColumn(),
            bars.TextColumn("{task.completed:,} of {task.total:,} " + noun + ","),
            bars.TextColumn("{task.fields[left]}"),
            console=Console(stderr=True),
            transient=True,
            disable=not visible or not sys.stderr.isatty(),
        )
        self._task = self._bar.add_task("", total=0, left="starting; a first run compiles")
        # The pace is measured from the first result, which leaves out start-up and compilation.
        self._first_result_time: float | None = None
        self._first_result_count = 0

    def __enter__(self) -> "Progress":
        self._show_if_due()
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def _show_if_due(self) -> None:
        if time.monotonic() < self._shown_from:
            return
        self._bar.start()
        if self._notebook_bar is not None and self.total:
            self._notebook_bar.show(self.done, self.total, self._line())

    def _line(self) -> str:
        time_left = self._bar.tasks[0].fields["left"]
        return f"{self.done:,} of {self.total:,} {self._noun}, {time_left}"

    def expect(self, remaining: int, at_most: bool = False, goes_on: bool = False) -> None:
        """Say how much is left. A later call corrects it, as one will if the work `goes_on`."""
        self._goes_on = goes_on
        earlier_total = self.total
        self.total = self.done + remaining
        self._bar.update(self._task, total=self.total)
        self._show_if_due()
        if self._prints_lines and earlier_total == 0 and remaining:
            amount = f"up to about {remaining:,}" if at_most else f"{remaining:,}"
            start = " to begin with" if goes_on else ""
            print(f"Simulating {amount} {self._noun}{start}", file=sys.stderr, flush=True)
        elif earlier_total > self.total and not remaining:
            self.advance(0)  # the work has ended early, so show it as finished

    def advance(self, count: int) -> None:
        """Record that `count` more are done."""
        now = time.monotonic()
        self.done += count
        time_left = self._time_left(now)
        self._bar.update(self._task, completed=self.done, left=time_left)
        self._show_if_due()
        line_is_due = now - self._last_line_time >= _SECONDS_BETWEEN_LINES
        has_ended = self.done == self.total and not self._goes_on
        if self._prints_lines and (line_is_due or has_ended):
            self._last_line_time = now
            print(self._line(), file=sys.stderr, flush=True)

    def _time_left(self, now: float) -> str:
        if self._first_result_time is None:
            self._first_result_time = now
            self._first_result_count = self.done
        timed = self.done - self._first_result_count
        if timed == 0 and self.done != self.total:
            return "estimating the time remaining"
        seconds_each = (now - self._first_result_time) / max(timed, 1)
        seconds = round(seconds_each * (self.total - self.done))
        part = " in this round" if self._goes_on else ""
        return f"{timedelta(seconds=seconds)} remaining{part}"
