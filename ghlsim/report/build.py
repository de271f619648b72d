"""Writing a run's tables, figures and HTML page."""

import base64
import io
import itertools
import re
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import yaml
from markupsafe import Markup, escape
from matplotlib.layout_engine import ConstrainedLayoutEngine
from PIL import Image

from ghlsim.report.account import account_of
from ghlsim.report.agreement import agreement
from ghlsim.report.figures.pictures import Picture, pictures
from ghlsim.report.tables.estimate_tables import (
    detail_estimate_tables,
    main_estimate_tables,
    opening_estimate_tables,
)
from ghlsim.report.tables.formats import Table, to_csv, to_markdown
from ghlsim.report.tables.latex import latex_document, to_latex
from ghlsim.report.tables.measures import estimands_of
from ghlsim.report.tables.result_tables import (
    application_table,
    detail_tables,
    main_tables,
    omitted_table,
)
from ghlsim.report.tables.summary_tables import opening_tables
from ghlsim.report.tables.views import SettingView, setting_views
from ghlsim.storage.manifest import ALL_TABLES, StoredRun
from ghlsim.storage.publish import OwnFiles
from ghlsim.support.fonts import give_fonts, warn_of_boxes
from ghlsim.support.text import as_plain_text, rendered

Starmap = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]


class Rendered(NamedTuple):
    name: str
    png: bytes
    pdf: bytes
    for_page: str
    boxes: set[str]  # the characters that no font has


def _for_page(png: io.BytesIO) -> str:
    """Encode a picture in base 64, with a palette, which makes the page a third of the size."""
    small = io.BytesIO()
    Image.open(png).quantize(256, Image.Quantize.FASTOCTREE).save(small, "png")
    return base64.b64encode(small.getvalue()).decode()


def _render(picture: Picture) -> Rendered:
    png = io.BytesIO()
    pdf = io.BytesIO()
    style = matplotlib.style.context(["default", picture.look.style])
    with style, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = picture.draw()
        boxes = give_fonts(figure)
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)  # or each format would lay it out again
        figure.savefig(png, format="png", dpi=300 if picture.look.width else 200)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Rendered(picture.name, png.getvalue(), pdf.getvalue(), _for_page(png), boxes)


def write_figures(
    run: StoredRun, kind: str | None = None, starmap: Starmap = itertools.starmap
) -> list[tuple[Picture, str]]:
    """Write the figures of a kind, or all, and return each with its picture for the page.

    `starmap` may draw them in other processes, in any order.
    """
    chosen = [picture for picture in pictures(run) if kind is None or picture.kind == kind]
    if len(chosen) <= 2:  # the workers would take longer to import matplotlib
        starmap = itertools.starmap
    files = {}
    for_page = {}
    boxes: set[str] = set()
    for drawn in starmap(_render, [(picture,) for picture in chosen]):
        files[f"{drawn.name}.png"] = drawn.png
        files[f"{drawn.name}.pdf"] = drawn.pdf
        for_page[drawn.name] = drawn.for_page
        boxes |= drawn.boxes
    warn_of_boxes(boxes)
    own_files = OwnFiles(run.figure_folder, run.folder)
    if kind is None:
        own_files.keep_only(files)
    own_files.write(files)
    return [(picture, for_page[picture.name]) for picture in chosen]


def _label_prefix(run: StoredRun, table: Table) -> str:
    """Keep the labels of two runs apart. A table that is named after its folder needs nothing."""
    folder = run.folder.resolve().name
    is_only_setting = [view.stem for view in setting_views(run)] == [folder]
    return "" if is_only_setting and table.name.startswith(f"{folder}_") else f"{folder}:"


def _table_files(run: StoredRun, tables: list[Table]) -> dict[str, bytes]:
    files = {ALL_TABLES: latex_document(tables)}
    for table in tables:
        files[f"tables/{table.name}.md"] = to_markdown(table)
        files[f"tables/{table.name}.csv"] = to_csv(table)
        files[f"tables/{table.name}.tex"] = to_latex(table, _label_prefix(run, table))
    return {name: text.encode() for name, text in files.items()}


def _as_mathml(source: str) -> str:
    from latex2mathml.converter import convert

    return re.sub(r' xmlns="[^"]*"', "", convert(source))


def _typeset(text: str) -> Markup:
    return Markup(rendered(text, as_text=escape, as_math=_as_mathml))


def _page(**content: Any) -> str:
    environment = jinja2.Environment(
        loader=jinja2.FileSystemLoader(Path(__file__).parent),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters["yaml"] = lambda value: yaml.safe_dump(
        value, sort_keys=False, allow_unicode=True, default_flow_style=None
    )
    environment.filters["typeset"] = _typeset
    environment.filters["account"] = account_of
    environment.filters["plain"] = as_plain_text
    return environment.get_template("page.html.jinja").render(**content)


class _SettingTables(NamedTuple):
    view: SettingView
    opening: list[Table]
    main: list[Table]
    details: list[Table]

    @classmethod
    def of(cls, view: SettingView) -> "_SettingTables":
        tables = cls(view, opening_tables(view)[::-1], main_tables(view), detail_tables(view))
        for estimand in estimands_of(view):
            tables.opening.extend(opening_estimate_tables(estimand)[::-1])
            tables.main.extend(main_estimate_tables(estimand))
            tables.details.extend(detail_estimate_tables(estimand))
        return tables


class _Contents:
    """A report's tables, by their places on its page."""

    def __init__(self, run: StoredRun) -> None:
        self.agreement = agreement(run)
        self.sections = [_SettingTables.of(view) for view in setting_views(run)]
        self.application = [application_table(run)] if run.manifest["application"] else []
        self.omitted = [omitted_table(run)] if self.sections else []

    @property
    def tables(self) -> list[Table]:
        results = [table for _, *parts in self.sections for part in parts for table in part]
        return [*results, *self.application, *self.omitted, *self.agreement.tables]


def build_report(run: StoredRun, starmap: Starmap = itertools.starmap) -> None:
    contents = _Contents(run)
    files = _table_files(run, contents.tables)
    compared = {table.name for table in contents.agreement.tables}
    page = _page(
        name=run.folder.resolve().name,
        manifest=run.manifest,
        agreement=contents.agreement,
        of_the_paper=bool(compared & {"agreement_findings", "agreement_pvalues"}),
        sections=contents.sections,
        figures=write_figures(run, None, starmap),
        application=contents.application,
        omitted=contents.omitted,
    )
    files[run.report.name] = page.encode()
    own_files = OwnFiles(run.folder, run.folder)
    own_files.keep_only(files)
    own_files.write(files)


def set_aside_unrecorded_report(run: StoredRun) -> None:
    """Move the report of a release that kept no record of its files, finding them by name."""
    tables = _table_files(run, _Contents(run).tables)
    OwnFiles(run.folder, run.folder).remove([*tables, run.report.name])
    figures = [f"{x.name}.{suffix}" for x in pictures(run) for suffix in ("png", "pdf")]
    OwnFiles(run.figure_folder, run.folder).remove(figures)
