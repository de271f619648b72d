"""The tables that sum up a setting with many factors, in its report and on a screen."""

from ghlsim.report.tables.estimate_tables import estimates_summary, measures_table
from ghlsim.report.tables.formats import Entry, Table, number
from ghlsim.report.tables.importance import importance_table
from ghlsim.report.tables.measures import estimands_of
from ghlsim.report.tables.result_tables import has_wrong_size, main_tables, size_note, span
from ghlsim.report.tables.views import SettingView

_SCREEN_LINES = 24
_SCREEN_COLUMNS = 100
_TERMS_ON_SCREEN = 5


def _summary_table(view: SettingView) -> Table:
    """Sum up each test in one row."""
    rates = view.factors.coded(view.rates).drop_duplicates(["scenario", "n", "groups", "test"])
    rows = []
    for test in view.entry["tests"]:
        own = rates[rates["test"] == test].dropna(subset="rate")
        nulls = own[own["is_null"]]
        wrong = own[~own["is_null"]]
        row = {"Test": Entry(view.label(test))}
        if view.null_labels:
            row["Size"] = Entry(span(nulls["rate"], ".3f"))
            row["Not α"] = Entry(f"{has_wrong_size(nulls).sum()} of {len(nulls)}")
        if not view.is_null:
            row["Mean power"] = number(wrong["rate"].mean())
        if len(view.adjusted):
            row["Adjusted"] = number(wrong["adjusted_rate"].mean())
        row["Warned"] = number(own["warned"].mean(), ".2f")
        row["Omitted"] = number(rates.loc[rates["test"] == test, "omitted_share"].mean(), ".2f")
        rows.append(list(row.values()))

    cells = len(rates.drop_duplicates(["scenario", "n", "groups"]))
    notes = [size_note(view).replace(" Monte Carlo standard errors are in brackets.", "")]
    if view.null_labels:
        notes.append("Not α counts the correct models' cells whose 95% interval misses α.")
    notes.append("Warned and Omitted are shares of the replicates.")
    title = f"{view.title}: {cells:,} cells at α = {view.alpha:g}"
    return Table(f"{view.stem}_summary", title, list(row), rows, [" ".join(notes), *view.warnings])


def opening_tables(view: SettingView, on_screen: bool = False) -> list[Table]:
    """Give the tables that sum up a setting with many factors."""
    if not view.has_many_factors:
        return []
    shares = importance_table(view, _TERMS_ON_SCREEN if on_screen else None)
    return [_summary_table(view), shares] if shares.rows else [_summary_table(view)]


def _fits_a_screen(tables: list[Table]) -> bool:
    widths = []
    for table in tables:
        texts = [table.header, *([entry.text for entry in row] for row in table.rows)]
        widths.append(sum(max(map(len, column)) + 2 for column in zip(*texts, strict=True)))
    lines = sum(len(table.rows) + len(table.notes) + 4 for table in tables)
    return lines <= _SCREEN_LINES and max(widths) <= _SCREEN_COLUMNS


def screen_tables(view: SettingView) -> list[Table]:
    """Give a setting's main tables, or a summary if it has too many factors for those."""
    tables = main_tables(view)
    if view.has_many_factors and not _fits_a_screen(tables):
        tables = opening_tables(view, on_screen=True)
        if view.entry["estimates"]:  # they take the place of the factors' shares
            tables = tables[:1]
    for estimand in estimands_of(view):
        measures = measures_table(estimand)
        is_short = len(measures.rows) <= _SCREEN_LINES
        tables.append(measures if is_short else estimates_summary(estimand))
    return tables
