"""The entry point. It imports a command only once it is chosen, so that help is instant."""

import codecs
import io
import logging
import os
import sys
import textwrap
from collections.abc import Sequence
from importlib import import_module

from ghlsim import __version__
from ghlsim.errors import GhlsimError, in_flags, unknown
from ghlsim.gof.methods import TESTS
from ghlsim.support.text import in_plain_letters, printable

# The module of each command. Anything else is a study.
_COMMANDS = {
    "check": "check",
    "list": "listing",
    "report": "report",
    "replay": "replay",
    "rerun": "rerun",
}
_TEST_NAMES = textwrap.indent(textwrap.fill(", ".join(TESTS), 90), "  ")

HELP = f"""\
ghlsim: goodness-of-fit tests for generalized linear models, and simulation studies of them.

usage:
  ghlsim +setting=NAME [OPTION=VALUE ...]    run a study, or carry on with it
  ghlsim list                                show the settings
  ghlsim check FILE FORMULA --family NAME    fit a model to a data file, and diagnose it
  ghlsim report RUN                          rebuild a run's tables, figures and page
  ghlsim replay RUN --replicate I ...        make one replicate again
  ghlsim rerun RUN                           compute a study again from its folder, and compare

`python -m ghlsim` is the same as `ghlsim`. Each command has its own --help.

options of a study, with their defaults:
  replicates=2500  seed=0  alpha=0.05  "n=[100,500]"  groups=10
  "tests=[naive_hl,ghl,su_wei,stute_zhu]"  or others of those below, or FILE.py:FUNCTION
  target_mcse=null  max_replicates=50000   run until the rates are this precise
  data=null                                the data file of the alcohol study
  output_dir=.  name=null                  where results/ and figures/ go, and the run's name
  n_jobs=-1  memory_mb=64  chunk_size=null
  backend=local  scheduler=null            backend=dask runs on a cluster
  shard=null                               3/20 computes one share; without it, they are gathered
  setting.KEY=VALUE                        change a key of the setting
  --config-dir DIR                         also look for settings in DIR/setting
  -m, --multirun                           one run for each value in OPTION=A,B,C
  --dry-run                                list the cells, estimate the time, and stop
  --cfg job                                show the study as a setting that runs again, and stop
  -sc install=bash                         print the script for tab completion; also zsh, fish
  --version

tests:
{_TEST_NAMES}

examples:
  ghlsim +setting=power_overdispersion
  ghlsim +setting=paper data=DeHartSimplified.csv
  ghlsim +setting=power_link replicates=500 seed=7 n=100 "tests=[ghl,su_wei]"
  ghlsim --config-dir my_conf +setting=mine
  ghlsim -m +setting=power_quadratic groups=6,10,18
  ghlsim check examples/engel.csv "foodexp ~ income" --family gaussian --plot misfit.png
"""


class _NoteFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return f"note: {printable(record.getMessage())}"


def _print_notes(error: BaseException) -> None:
    for note in getattr(error, "__notes__", []):
        print(f"note: {printable(note)}", file=sys.stderr)


def _dispatch(arguments: list[str]) -> None:
    first = arguments[0] if arguments else ""
    if first in _COMMANDS:
        import_module(f"ghlsim.cli.{_COMMANDS[first]}").main(arguments[1:])
    elif first in ("-sc", "--shell-completion"):
        import_module("ghlsim.cli.completion").main(arguments[1:], list(_COMMANDS))
    elif first == "help" or {"-h", "--help"}.intersection(arguments):
        print(HELP, end="")
    elif "--version" in arguments:
        print(f"ghlsim {__version__}")
    elif first and first[0] not in "-~" and "=" not in first:
        raise GhlsimError(
            f"{unknown('command', first, _COMMANDS)} A study is run with +setting=NAME."
        )
    else:
        import_module("ghlsim.cli.study").main(arguments)


def main(arguments: Sequence[str] | None = None) -> int:
    codecs.register_error("plain_letters", in_plain_letters)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a Windows console or pipe may not hold α
            stream.reconfigure(errors="plain_letters")
    log = logging.getLogger("ghlsim")
    handler = logging.StreamHandler()
    handler.setFormatter(_NoteFormatter())
    log.addHandler(handler)
    given = list(sys.argv[1:] if arguments is None else arguments)
    try:
        _dispatch(given)
        sys.stdout.flush()
    except GhlsimError as error:
        print(f"error: {printable(in_flags(error.message))}", file=sys.stderr)
        _print_notes(error)
        return 2
    except KeyboardInterrupt as interrupt:
        message = "\nInterrupted."
        if not given or given[0] not in _COMMANDS:
            message += " A study carries on from here if you run the same command."
        print(message, file=sys.stderr)
        _print_notes(interrupt)
        return 130
    except BrokenPipeError:  # as with `| head`; Python would complain again on closing
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        print(f"error: {place}{error.strerror or error}.", file=sys.stderr)
        return 1
    except MemoryError:
        print("error: out of memory. Use fewer rows, columns or workers.", file=sys.stderr)
        return 1
    finally:
        log.removeHandler(handler)
    return 0
