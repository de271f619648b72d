"""Tables and text on the terminal."""

import shutil
import sys
import textwrap

from rich import box
from rich.console import Console
from rich.table import Table as RichTable
from rich.text import Text

from ghlsim.report.tables.formats import Table
from ghlsim.storage.manifest import StoredRun
from ghlsim.support.text import as_plain_text, printable


def _shown(text: str) -> str:
    return printable(as_plain_text(text))


def say(label: str, text: str) -> None:
    """Print a paragraph: wrapped on a terminal, and on one line in a pipe."""
    lead = f"{label + ':':<8} " if label else ""
    indent = " " * len(lead)
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() else sys.maxsize
    print(textwrap.fill(_shown(text), width, initial_indent=lead, subsequent_indent=indent))


def print_table(table: Table) -> None:
    # In a pipe, nothing needs to wrap.
    console = Console(width=None if sys.stdout.isatty() else 250, highlight=False)
    grid = RichTable(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for name, numeric in zip(table.header, table.numeric, strict=True):
        heading = Text(_shown(name))
        grid.add_column(heading, justify="right" if numeric else "left", overflow="fold")
    for row in table.rows:
        texts = [f"*{entry.text}" if entry.marked else entry.text for entry in row]
        grid.add_row(*[Text(_shown(text)) for text in texts])
    if table.title:
        say("", table.title)
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
    for note in table.notes:
        say("", note)
    print()


def print_locations(run: StoredRun) -> None:
    print(f"Results: {run.folder}")
    if run.manifest["settings"]:
        print(f"Figures: {run.figure_folder}")
    print(f"Report:  {run.report}")
