"""`ghlsim list`: the settings and what they are."""

from pathlib import Path

from ghlsim.cli.parsing import Parser
from ghlsim.errors import GhlsimError
from ghlsim.study.spec.setting_files import available, read_yaml
from ghlsim.support.text import on_one_line


def main(arguments: list[str]) -> None:
    parser = Parser("list", "Show each setting with its description.")
    parser.add_argument(
        "-cd", "--config-dir", type=Path, help="also list those in DIR/setting", metavar="DIR"
    )
    settings = available(parser.parse(arguments).config_dir)
    width = max(map(len, settings))
    for name, path in settings.items():
        try:
            description = on_one_line(str(read_yaml(path).get("description") or ""))
        except GhlsimError as error:
            description = f"(unreadable) {error}"
        print(f"{name:<{width}}  {description}")
