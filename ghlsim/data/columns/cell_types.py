"""Deciding what each cell is, in the same way for every format and without silent guesses.

Arguments named `texts` are pyarrow arrays of strings, in which a missing cell is null.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.data.columns.variables import Variable, level_text
from ghlsim.data.read.notation import DECIMAL_MARKS, are_quantities, parse_number, parse_numbers
from ghlsim.data.read.sheet import FOOTER_WITHIN, NEVER_COMPUTED, Cells, ReadOptions, Sheet
from ghlsim.errors import GhlsimError, Message, Option, abridged, brief
from ghlsim.support.arrays import Bools, Floats, Ints

MOST_LEVELS = 50  # of text that is not declared a factor
MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_SPREADSHEET_ERRORS = (
    *("#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!"),
    NEVER_COMPUTED,
)
_MISSING_CODES = (-99, -999, -9999)
_SAMPLE = 2000  # rows that show a column's decimal mark


def _is_present(texts: Any) -> Bools:
    return np.array(texts.is_valid())


def _trimmed(texts: Any) -> Any:
    trimmed = pc.utf8_trim(texts, " \t\n\u00a0\u202f\u200b\u3000")
    if trimmed.equals(texts):
        return texts  # a copy would double the file's memory
    return trimmed


def _has_point_or_comma(texts: Any) -> bool:
    return any(pc.any(pc.match_substring(texts, mark)).as_py() for mark in DECIMAL_MARKS)


def _reads_first_cells(texts: Any, decimal_mark: str) -> bool:
    """Say whether all of a column's first texts are numbers with this decimal mark."""
    sample = texts[:_SAMPLE].drop_null()
    return not np.isnan(parse_numbers(sample, decimal_mark)).any()


def _refuse_spreadsheet_errors(name: str, texts: Any, rows: Ints) -> None:
    first = pc.index(pc.is_in(texts, pa.array(_SPREADSHEET_ERRORS)), True).as_py()
    if first < 0:
        return
    error = texts[first].as_py()
    place = f"column '{name}', row {rows[first]}"
    if error == NEVER_COMPUTED:
        raise GhlsimError(
            f"{place}: its formula was never computed. Open the workbook in Excel or LibreOffice, "
            "compute it and save it."
        )
    raise GhlsimError(
        f"{place}: it has the error {error}. Fix it, or drop such rows with ",
        Option("missing", error),
        ".",
    )


def _as_booleans(name: str, texts: Any, words: list[str], missing: Bools) -> Variable:
    is_true = pc.equal(pc.utf8_lower(texts), "true")
    labels: dict[float, str] = {}
    for word in words:  # each level keeps the first spelling that the file has for it
        labels.setdefault(float(word.lower() == "true"), word)
    return Variable(name, "booleans", np.array(is_true.cast(pa.float64())), texts, missing, labels)


@dataclass
class CellTypes:
    """It reads a sheet's columns as variables, and adds a note wherever it had to choose."""

    sheet: Sheet
    options: ReadOptions
    notes: list[str]
    used_columns: list[str] = field(default_factory=list)
    matched: set[str] = field(default_factory=set)  # the user's marks that some cell has

    def _note(self, *parts: object) -> None:
        self.notes.append(Message(*parts))

    # Missing values.

    @cached_property
    def _usual_marks(self) -> list[str]:
        return [mark for mark in MISSING if mark not in self.options.not_missing]

    def _with_missing_as_null(self, written: Any) -> Any:
        marks = pa.array([*self._usual_marks, *self.options.missing], pa.string())
        is_marked = pc.is_in(written, marks)
        if not pc.any(is_marked).as_py():
            return written
        return pc.if_else(is_marked, None, written)

    def _texts(self, cells: Cells) -> Any:
        return self._with_missing_as_null(_trimmed(cells.texts))

    def _is_users_code(self, values: Floats, written: Any, labels: dict[float, str]) -> Bools:
        """Find the numbers that the user has declared missing, by their value or their label."""
        is_code = np.zeros(len(values), bool)
        for mark in self.options.missing:
            labelled_codes = [code for code, label in labels.items() if label == mark]
            matches = np.isin(values, [parse_number(mark), *labelled_codes]) & ~is_code
            if matches.any() or pc.any(pc.equal(written, mark)).as_py():
                self.matched.add(mark)
            is_code |= matches
        return is_code

    # The decimal mark.

    @cached_property
    def _evident_marks(self) -> set[str]:
        """The decimal marks of those used columns that can be read in only one way."""
        first_rows = np.arange(min(len(self.sheet.rows), _SAMPLE))
        marks = set()
        for name in self.used_columns:
            texts = self._texts(self.sheet.column(name).take(first_rows))
            fitting = [mark for mark in DECIMAL_MARKS if _reads_first_cells(texts, mark)]
            if len(fitting) == 1:
                marks.add(fitting[0])
        return marks

    def _likely_mark(self, text: str) -> str | None:
        """Choose the decimal mark for a column such as 1.902, if anything speaks for one."""
        delimiter = self.sheet.delimiter
        own_mark = "," if "," in text else "."
        if not self._evident_marks:
            usual_mark = "," if delimiter == ";" else "."
            return own_mark if own_mark == usual_mark else None
        if len(self._evident_marks) > 1:
            return None
        (mark,) = self._evident_marks
        # Between commas, "1,2" is as likely a list of choices, and does not make 2.883 thousands.
        if mark == "," and own_mark == "." and delimiter == ",":
            return None
        return mark

    def _settle_ambiguous(
        self, name: str, texts: Any, rows: Ints, by_point: Floats, by_comma: Floats
    ) -> Floats:
        """Choose a reading of a column that either decimal mark fits, or refuse it."""
        first = int((np.abs(by_point - by_comma) > 0).argmax())
        text = texts[first].as_py()
        mark = self._likely_mark(text)
        if mark is None:
            raise GhlsimError(
                f"column '{name}', row {rows[first]}: {text!r} could be {by_point[first]:.10g} or "
                f"{by_comma[first]:.10g}. Give ",
                Option("decimal", "."),
                " or ",
                Option("decimal", ","),
            )
        if mark == ".":
            return by_point
        if "." in text or not self._evident_marks:
            self._note(
                f"The file seems to have decimal commas, so {text} in {name} is "
                f"{by_comma[first]:.10g}; ",
                Option("decimal", "."),
                " reads it otherwise.",
            )
        return by_comma

    def _parsed(self, name: str, texts: Any, rows: Ints, may_refuse: bool) -> Floats:
        """Read the texts with whichever decimal mark fits more of them. The rest become NaN."""
        if self.options.decimal:
            return parse_numbers(texts, self.options.decimal)
        is_present = _is_present(texts)
        by_point = parse_numbers(texts, ".")
        unread_by_point = int((np.isnan(by_point) & is_present).sum())
        if unread_by_point == 0:
            # The usual cases are settled without reading the whole column again.
            comma_could_differ = _reads_first_cells(texts, ",") and _has_point_or_comma(texts)
            if not comma_could_differ:
                return by_point

        by_comma = parse_numbers(texts, ",")
        unread_by_comma = int((np.isnan(by_comma) & is_present).sum())
        if unread_by_point < unread_by_comma:
            return by_point
        if unread_by_comma < unread_by_point:
            return by_comma
        readings_differ = not np.array_equal(by_point, by_comma, equal_nan=True)
        if may_refuse and unread_by_point == 0 and readings_differ:
            return self._settle_ambiguous(name, texts, rows, by_point, by_comma)
        return by_comma if self._evident_marks == {","} else by_point

    # Whole columns.

    def numbers_in(self, cells: Cells) -> Floats:
        """Read whichever of a whole column's cells are numbers, and refuse nothing."""
        values = self._parsed("", self._texts(cells), self.sheet.rows, may_refuse=False)
        if cells.numbers is None:
            return values
        return np.where(np.isnan(values), cells.numbers, values)

    def read(self, name: str, positions: Ints) -> Variable:
        """Read some rows of a column, as numbers, labelled codes, booleans or text."""
        cells = self.sheet.column(name).take(positions)
        if cells.note:
            self._note(f"{name} ", cells.note)
        rows = self.sheet.rows[positions]
        written = _trimmed(cells.texts)
        texts = self._with_missing_as_null(written)
        values = self._parsed(name, texts, rows, may_refuse=not cells.is_factor)
        if cells.numbers is not None:
            values = np.where(np.isnan(cells.numbers), values, cells.numbers)
        if np.isinf(values).any():
            row = rows[np.isinf(values).argmax()]
            raise GhlsimError(f"column '{name}', row {row}: it is infinite.")
        is_code = self._is_users_code(values, written, cells.labels)
        if is_code.any():
            values = np.where(is_code, np.nan, values)
            texts = pc.if_else(is_code, None, texts)

        is_word = _is_present(texts) & np.isnan(values)
        missing = np.isnan(values) & ~is_word
        if not is_word.any() and not cells.is_factor:
            if cells.labels and np.isin(values[~missing], list(cells.labels)).all():
                return Variable(name, "codes", values, texts, missing, cells.labels)
            self._note_likely_codes(name, values, cells.labels)
            return Variable(name, "numbers", values, texts, missing, cells.labels)

        _refuse_spreadsheet_errors(name, texts, rows)
        self._note_marks_in_factor(name, written)
        words = pc.unique(texts.filter(is_word)).to_pylist()
        filled_cells = int((~missing).sum())
        are_truth_values = all(word.lower() in ("true", "false") for word in words)
        if are_truth_values and is_word.sum() == filled_cells:
            return _as_booleans(name, texts, words, missing)
        objection = ""
        if not cells.is_factor:
            objection = self._why_not_a_factor(name, words, positions[is_word], filled_cells)
        return Variable(
            name,
            "text",
            values,
            texts,
            missing,
            labels={},
            objection=objection,
            order=tuple(level_text(level) for level in cells.order),
            date_order=self.options.date_order,
        )

    def _why_not_a_factor(self, name: str, words: list[str], positions: Ints, cells: int) -> str:
        """Say why a column with words at these positions is probably no factor, if so."""
        word = words[0]
        place = f"column '{name}', row {self.sheet.rows[positions[0]]}: {brief(word)}"
        declare_it = f"write C({name}) if it is a factor"
        numbers = cells - len(positions)
        if numbers and self._is_footnote(positions[0]):
            skip = self.sheet.skipping_from(positions[0])
            return Message(f"{place} looks like a footnote. Drop it with ", skip, ".")
        if numbers and not np.isnan(parse_number(word)):
            cause = f"{place} has another decimal mark than the rest."
            return Message(cause, " Fix it, or check ", Option("decimal"), ".")
        if numbers:
            return Message(
                f"{place} is not a number, but {numbers:,} of its {cells:,} values are. Fix it, "
                "declare it with ",
                Option("missing", word[:80]),
                f", or {declare_it}.",
            )
        if are_quantities([level_text(word) for word in words[:1000]]):
            return f"{place} is not a plain number. Convert the column, or {declare_it}."
        if len(words) > min(MOST_LEVELS, max(cells / 2, 5)):
            return (
                f"column '{name}' has {len(words):,} different texts "
                f"({abridged(map(brief, words), most=3)}). Make them numbers, or {declare_it}."
            )
        return ""

    def _is_footnote(self, position: int) -> bool:
        """Say whether this row and all below it have a single cell each."""
        below = np.arange(position, len(self.sheet.rows))
        if len(below) > FOOTER_WITHIN:
            return False
        filled_cells = np.zeros(len(below), int)
        for column in self.sheet.columns:
            cells = column.take(below)
            is_filled = _is_present(self._texts(cells))
            if cells.numbers is not None:
                is_filled |= ~np.isnan(cells.numbers)
            filled_cells += is_filled
        return bool(filled_cells.max() == 1)

    # Notes.

    def _note_likely_codes(self, name: str, values: Floats, labels: dict[float, str]) -> None:
        """Point out numbers that probably stand for a missing value."""
        for code, label in labels.items():
            if (values == code).any():
                self._note(
                    f"{name} is taken as numbers, though {code:g} has the label "
                    f"{brief(label)}. If that is no measurement, give ",
                    Option("missing", label),
                    ".",
                )
        lowest = np.fmin.reduce(values)
        if lowest not in _MISSING_CODES or lowest in labels:
            return
        has_near_values = (values[values != lowest] < lowest / 2).any()
        if not has_near_values:
            cause = f"{name} has the value {lowest:g}."
            self._note(cause, " If it means missing, give ", Option("missing", int(lowest)), ".")

    def _note_marks_in_factor(self, name: str, written: Any) -> None:
        """Point out marks such as NA, which in a factor may be a real level."""
        found = set(pc.unique(written).to_pylist())
        self.matched |= found.intersection(self.options.not_missing)
        for mark in self._usual_marks:
            if mark.isalpha() and mark in found:
                cause = f"{mark} in {name} is taken as missing."
                self._note(cause, " If it is a level, give ", Option("not_missing", mark), ".")

    def note_unmatched(self) -> None:
        """Point out the user's marks that no cell has, which are probably mistyped."""
        for option in ("missing", "not_missing"):
            for mark in getattr(self.options, option):
                if mark not in self.matched:
                    self._note(
                        Option(option, mark), " matches no cell in the columns that are used."
                    )
