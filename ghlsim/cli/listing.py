"""`ghlsim list`: the settings and what they are."""

from pathlib import Path

from ghlsim.cli.parsing import Parser
from ghlsim.errors import GhlsimError
from ghlsim.study.spec.setting_files import available, read_yaml


def main(arguments: list[str]) -> None:
    parser = Parser("list", "Show each setting with its description.")
    parser.add_argument(
        "-cd", "--config-dir", type=Path, help="also list those in DIR/setting", metavar="DIR"
    )
    settings = available(parser.parse(arguments).config_dir)
    for name, path in settings.items():
        try:
            description = " ".join(str(read_yaml(path).get("description") or "").split())
        except GhlsimError as error:
            description = f"(unreadable) {error}"
        print(f"{name:<{max(map(len, settings))}}  {description}")
