"""Tab completion, by Hydra's flags: `-sc install=SHELL` prints a script that calls `-sc query`."""

import os
from contextlib import suppress
from pathlib import Path

from ghlsim.errors import GhlsimError, one_of
from ghlsim.gof.methods import TESTS
from ghlsim.study.spec.setting_files import CONF, available, read_yaml

# bash starts a new word at "=", so the part up to there is taken off each candidate.
_BASH = """\
_ghlsim_complete() {
    local IFS=$'\\n'
    COMPREPLY=($(COMP_LINE="${COMP_LINE:0:$COMP_POINT}" "${COMP_WORDS[0]}" -sc query=bash))
    if [[ "${COMP_LINE:0:$COMP_POINT}" =~ =[^\\ ]*$ ]]; then COMPREPLY=("${COMPREPLY[@]#*=}"); fi
}
complete -o nospace -o default -F _ghlsim_complete ghlsim"""
_INSTALL = {
    "bash": _BASH,
    "zsh": f"autoload -U bashcompinit && bashcompinit\n{_BASH}",
    "fish": "complete -c ghlsim -a '(COMP_LINE=(commandline -cp) ghlsim -sc query=fish)'",
}
_UNINSTALL = {
    "bash": "complete -r ghlsim",
    "zsh": "compdef -d ghlsim",
    "fish": "complete -e -c ghlsim",
}
_FLAGS = ("--cfg", "--config-dir", "--dry-run", "--help", "--multirun", "--resolve", "--version")


def candidates(line: str, commands: list[str]) -> list[str]:
    """List the ways to finish a line's last word. With none, the shell offers files."""
    *words, last = line.split(" ")
    words = [word for word in words if word][1:]
    if words and (words[0] in commands or words[-1] in ("--config-dir", "-cd")):
        return []
    key, equals, value = last.partition("=")
    choices = []
    if words and words[-1] in ("--cfg", "-c"):
        choices = ["job", "all"]
    elif not equals:
        options = [f"{name}=" for name in read_yaml(CONF / "config.yaml")]
        choices = [*([] if words else commands), "+setting=", *options, *_FLAGS]
    elif key.lstrip("+") == "setting":
        folders = [words[k + 1] for k, x in enumerate(words[:-1]) if x in ("--config-dir", "-cd")]
        with suppress(GhlsimError):
            names = available(Path(folders[-1]).expanduser() if folders else None)
            choices = [f"{key}={name}" for name in names]
    elif key == "tests":
        start = value[: max(value.rfind("["), value.rfind(",")) + 1]
        choices = [f"{key}={start}{name}" for name in TESTS]
    elif key == "backend":
        choices = ["backend=local", "backend=dask"]
    return [choice for choice in choices if choice.startswith(last)]


def main(arguments: list[str], commands: list[str]) -> None:
    action, _, shell = "".join(arguments).partition("=")
    if action not in ("install", "uninstall", "query"):
        raise GhlsimError('to turn on tab completion, run: eval "$(ghlsim -sc install=bash)"')
    one_of("shell", shell, _INSTALL)
    if action == "query":
        print("\n".join(candidates(os.environ.get("COMP_LINE", "ghlsim "), commands)))
    else:
        print((_INSTALL if action == "install" else _UNINSTALL)[shell])
