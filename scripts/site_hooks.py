"""What the site needs beyond docs/, whose pages are written to be read in the repository too."""

import html
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files

import ghlsim

ROOT = Path(__file__).resolve().parent.parent
_OUTSIDE_DOCS = re.compile(r"\]\((?:\.\./)?((?:studies|conf)/[\w-]+/[^)#]+)")
# Parameters that are listed together would all be shown with the type of the first.
_BORROWED_TYPE = re.compile(r"(?<=</b>)\s*\([^–]*\)(?=\s*–\s*<div[^>]*>\s*<p>As in )")
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def _api_page() -> str:
    names = sorted(ghlsim.__all__, key=lambda name: (name[0].isupper(), name[-5:] == "_test", name))
    return "# Python API\n\n" + "\n\n".join(f"::: ghlsim.{name}" for name in names)


def on_files(files: Files, config: Any) -> Files:
    """Add the README, the API reference, and the tables, figures and settings linked to."""
    files.append(File.generated(config, "index.md", abs_src_path=str(ROOT / "README.md")))
    pages = "".join(page.content_string for page in files.documentation_pages())
    for path in set(_OUTSIDE_DOCS.findall(pages)):
        files.append(File.generated(config, path, abs_src_path=str(ROOT / path)))
    files.append(File.generated(config, "api.md", content=_api_page()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    return re.sub(r"\]\((\.\./|docs/)", "](", markdown.replace("](../README.md", "](index.md"))


def on_page_content(content: str, **_: Any) -> str:
    """Typeset formulas as MathML, which a browser draws without fetching a script."""

    def typeset(match: re.Match[str]) -> str:
        display = "block" if match[1] == "div" else "inline"
        formula = convert(html.unescape(match[2]), display=display)
        return f'<{match[1]} class="arithmatex">{formula}</{match[1]}>'

    return _FORMULA.sub(typeset, _BORROWED_TYPE.sub("", content))
