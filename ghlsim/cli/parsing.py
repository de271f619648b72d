"""An argument parser whose errors are one short line."""

import argparse
from collections.abc import Sequence
from typing import NoReturn

from ghlsim.errors import GhlsimError, unknown


class Parser(argparse.ArgumentParser):
    def __init__(self, command: str, description: str, example: str = "") -> None:
        super().__init__(
            prog=f"ghlsim {command}".strip(),
            description=description,
            epilog=f"example:\n  {example}" if example else None,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,  # or each new flag could break a script
        )

    def error(self, message: str) -> NoReturn:
        raise GhlsimError(f"{message}. See `{self.prog} --help`.")

    def parse(self, arguments: Sequence[str]) -> argparse.Namespace:
        known = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for argument in arguments:
            flag = argument.split("=")[0]
            if flag.startswith("--") and flag not in (*known, "--"):
                raise GhlsimError(unknown("flag", flag, known))
        return self.parse_intermixed_args(arguments)
