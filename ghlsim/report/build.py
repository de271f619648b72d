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

from ghlsim.files import write_file
from ghlsim.mathematics import rendered
from ghlsim.report.agreement import agreement
from ghlsim.report.figures.pictures import Picture, pictures
from ghlsim.report.tables.formats import Table, to_csv, to_markdown
from ghlsim.report.tables.latex import latex_document, to_latex
from ghlsim.report.tables.result_tables import (
    application_table,
    detail_tables,
    main_tables,
    omitted_table,
)
from ghlsim.report.tables.views import setting_views
from ghlsim.storage.finished_run import StoredRun

Starmap = Callable[[Callable[..., Any], list[tuple[Any, ...]]], Iterable[Any]]


class Rendered(NamedTuple):
    name: str
    png: bytes
    pdf: bytes
    for_page: str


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
        ConstrainedLayoutEngine().execute(figure)
        figure.set_layout_engine(None)  # or each format would lay it out again
        figure.savefig(png, format="png", dpi=300 if picture.look.width else 200)
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    return Rendered(picture.name, png.getvalue(), pdf.getvalue(), _for_page(png))


def write_figures(
    run: StoredRun, kind: str | None = None, starmap: Starmap = itertools.starmap
) -> list[tuple[Picture, str]]:
    """Write the figures of a kind, or all, and return each with its picture for the page.

    `starmap` may draw them in other processes, in any order.
    """
    chosen = [picture for picture in pictures(run) if kind is None or picture.kind == kind]
    if len(chosen) <= 2:  # the workers would take longer to import matplotlib
        starmap = itertools.starmap
    for_page = {}
    for drawn in starmap(_render, [(picture,) for picture in chosen]):
        write_file(run.figure_folder / f"{drawn.name}.png", drawn.png)
        write_file(run.figure_folder / f"{drawn.name}.pdf", drawn.pdf)
        for_page[drawn.name] = drawn.for_page
    return [(picture, for_page[picture.name]) for picture in chosen]


def _write_tables(folder: Path, tables: list[Table]) -> None:
    names = {table.name for table in tables}
    for suffix, render in (("md", to_markdown), ("csv", to_csv), ("tex", to_latex)):
        for table in tables:
            write_file(folder / f"{table.name}.{suffix}", render(table))
        for path in folder.glob(f"agreement_*.{suffix}"):
            if path.stem not in names:  # a verdict must not outlive its published table
                path.unlink()
    write_file(folder / "all.tex", latex_document(tables))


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
    return environment.get_template("page.html.jinja").render(**content)


def build_report(run: StoredRun, starmap: Starmap = itertools.starmap) -> None:
    compared = agreement(run)
    sections = [(view, main_tables(view), detail_tables(view)) for view in setting_views(run)]
    application = [application_table(run)] if run.manifest["application"] else []
    omitted = [omitted_table(run)] if sections else []
    results = [table for _, main, details in sections for table in (*main, *details)]
    _write_tables(run.folder / "tables", [*results, *application, *omitted, *compared.tables])
    page = _page(
        name=run.folder.resolve().name,
        manifest=run.manifest,
        agreement=compared,
        of_the_paper=any(
            table.name in ("agreement_findings", "agreement_pvalues") for table in compared.tables
        ),
        sections=sections,
        figures=write_figures(run, None, starmap),
        application=application,
        omitted=omitted,
    )
    write_file(run.report, page)


def remove_report(run: StoredRun) -> None:
    """Remove what `build_report` wrote, so that none of it outlives the results that it shows."""
    run.report.unlink(missing_ok=True)
    for picture in pictures(run):
        for suffix in ("png", "pdf"):
            (run.figure_folder / f"{picture.name}.{suffix}").unlink(missing_ok=True)
    stems = tuple(f"{view.stem}_" for view in setting_views(run))
    for path in (run.folder / "tables").glob("*"):
        is_ours = path.stem.startswith(stems) or path.stem in ("all", "omitted")
        if is_ours and path.suffix in (".md", ".csv", ".tex"):
            path.unlink()
