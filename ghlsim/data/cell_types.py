"""Deciding what each cell is, in the same way for every format and without silent guesses."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import compute as pc

from ghlsim.advice import Message, Option
from ghlsim.array_types import Bools, Floats, Ints
from ghlsim.data.layout import FOOTER_WITHIN
from ghlsim.data.numerals import MARKS, are_quantities, parse, parse_one
from ghlsim.data.sheet import Cells, ReadOptions, Sheet
from ghlsim.data.variables import Variable, level_text
from ghlsim.errors import GhlsimError, abridged, brief

MOST_LEVELS = 50  # of text that is not declared a factor
MISSING = ("", ".", "NA", "na", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "null", "<NA>")
_SAMPLE = 2000  # rows that show a column's decimal mark


def _present(texts: Any) -> Bools:
    return np.array(texts.is_valid())


def _trimmed(texts: Any) -> Any:
    trimmed = pc.utf8_trim(texts, " \t\n\u00a0\u202f\u200b\u3000")
    return texts if trimmed.equals(texts) else trimmed  # a copy would double the file's memory


def _without(texts: Any, marks: list[str]) -> Any:
    marked = pc.is_in(texts, pa.array(marks, pa.string()))
    return pc.if_else(marked, None, texts) if pc.any(marked).as_py() else texts


@dataclass
class CellTypes:
    sheet: Sheet
    options: ReadOptions
    notes: list[str]
    matched: set[str] = field(default_factory=set)  # the user's marks that some cell has

    @cached_property
    def _usual_marks(self) -> list[str]:
        return [mark for mark in MISSING if mark not in self.options.not_missing]

    def _unmarked(self, written: Any) -> Any:
        return _without(written, [*self._usual_marks, *self.options.missing])

    def _texts(self, cells: Cells) -> Any:
        return self._unmarked(_trimmed(cells.texts))

    @staticmethod
    def _failures(texts: Any) -> list[int]:
        """How many of a column's first texts each decimal mark cannot read."""
        sample = texts[:_SAMPLE].drop_null()
        return [int(np.isnan(parse(sample, mark)).sum()) for mark in MARKS]

    @cached_property
    def _file_mark(self) -> str | None:
        """The decimal mark that the file's unambiguous columns agree on; "" if they disagree."""
        failures = (
            self._failures(self._texts(cells.take(np.arange(min(len(self.sheet.rows), _SAMPLE)))))
            for cells in self.sheet.columns
        )
        marks = {MARKS[counts.index(0)] for counts in failures if min(counts) == 0 < max(counts)}
        return marks.pop() if len(marks) == 1 else "" if marks else None

    def _choose_mark(
        self, name: str, texts: Any, rows: Ints, point: Floats, comma: Floats
    ) -> Floats:
        """For a column such as 1.902, which can be read both ways."""
        first = int((np.abs(point - comma) > 0).argmax())
        text = texts[first].as_py()
        if self._file_mark == "," and "." in text:
            self.notes.append(
                Message(
                    f"The file has decimal commas, so {text} in {name} is {comma[first]:.10g}; ",
                    Option("decimal", "."),
                    " reads it otherwise.",
                )
            )
        if self._file_mark:
            return comma if self._file_mark == "," else point
        if self._file_mark is None and "," not in text and self.sheet.delimiter != ";":
            return point
        raise GhlsimError(
            f"column '{name}', row {rows[first]}: {text!r} could be {point[first]:.10g} or "
            f"{comma[first]:.10g}. Give ",
            Option("decimal", "."),
            " or ",
            Option("decimal", ","),
        )

    def _values(self, name: str, texts: Any, rows: Ints, strict: bool) -> Floats:
        if self.options.decimal:
            return parse(texts, self.options.decimal)
        point, present = parse(texts, "."), _present(texts)
        unread = int((np.isnan(point) & present).sum())
        if not unread and (self._failures(texts)[1] or not _has_marks(texts)):
            return point
        comma = parse(texts, ",")
        if unread != (others := int((np.isnan(comma) & present).sum())):
            return point if unread < others else comma
        if unread or not strict or np.array_equal(point, comma, equal_nan=True):
            return comma if self._file_mark == "," else point
        return self._choose_mark(name, texts, rows, point, comma)

    def numbers_in(self, cells: Cells) -> Floats:
        """Whichever of a whole column's cells are numbers, with nothing refused."""
        values = self._values("", self._texts(cells), self.sheet.rows, strict=False)
        return (
            values if cells.numbers is None else np.where(np.isnan(values), cells.numbers, values)
        )

    def read(self, name: str, positions: Ints) -> Variable:
        cells, rows = self.sheet.column(name).take(positions), self.sheet.rows[positions]
        written = _trimmed(cells.texts)
        texts = self._unmarked(written)
        values = self._values(name, texts, rows, strict=not cells.is_factor)
        if cells.numbers is not None:
            values = np.where(np.isnan(cells.numbers), values, cells.numbers)
        if np.isinf(values).any():
            raise GhlsimError(
                f"column '{name}', row {rows[np.isinf(values).argmax()]}: it is infinite."
            )
        for mark in self.options.missing:
            labelled = [code for code, label in cells.labels.items() if label == mark]
            if (equal := np.isin(values, [parse_one(mark), *labelled])).any():
                values, texts = np.where(equal, np.nan, values), pc.if_else(equal, None, texts)
            if equal.any() or pc.any(pc.equal(written, mark)).as_py():
                self.matched.add(mark)
        is_word = _present(texts) & np.isnan(values)
        missing = np.isnan(values) & ~is_word
        if not (is_word.any() or cells.is_factor):
            coded = bool(cells.labels) and bool(np.isin(values[~missing], list(cells.labels)).all())
            if not coded:
                self._note_codes(name, values, cells.labels)
            return Variable(
                name, "codes" if coded else "numbers", values, texts, missing, cells.labels
            )
        words = pc.unique(texts.filter(is_word)).to_pylist()
        self._note_marks(name, written)
        if is_word.sum() == (~missing).sum() and {word.lower() for word in words} <= {
            "true",
            "false",
        }:
            truth = np.array(pc.equal(pc.utf8_lower(texts), "true").cast(pa.float64()))
            labels = {float(word.lower() == "true"): word for word in reversed(words)}
            return Variable(name, "booleans", truth, texts, missing, labels)
        objection = (
            ""
            if cells.is_factor
            else self._objection(name, words, positions[is_word], int((~missing).sum()))
        )
        return Variable(name, "text", values, texts, missing, {}, objection)

    def _objection(self, name: str, words: list[str], positions: Ints, cells: int) -> str:
        """Why a column that has words at these positions is probably no factor."""
        word, factor = words[0], f"write C({name}) if it is a factor"
        place = f"column '{name}', row {self.sheet.rows[positions[0]]}: {brief(word)}"
        if numbers := cells - len(positions):
            if self._is_footnote(positions[0]):
                return Message(
                    f"{place} looks like a footnote. Drop it with ",
                    self.sheet.skipping_from(positions[0]),
                    ".",
                )
            if not np.isnan(parse_one(word)):
                return Message(
                    f"{place} has another decimal mark than the rest. Mend it, or check ",
                    Option("decimal"),
                    ".",
                )
            return Message(
                f"{place} is not a number, but {numbers:,} of its {cells:,} values are. Mend it, "
                "declare it with ",
                Option("missing", word[:80]),
                f", or {factor}.",
            )
        if are_quantities([level_text(word) for word in words[:1000]]):
            return f"{place} is not a plain number. Convert the column, or {factor}."
        if len(words) > min(MOST_LEVELS, max(cells / 2, 5)):
            return (
                f"column '{name}' has {len(words):,} different texts "
                f"({abridged(map(brief, words), 3)}). Make them numbers, or {factor}."
            )
        return ""

    def _is_footnote(self, position: int) -> bool:
        """Whether this row and all below it have a single cell each."""
        below = np.arange(position, len(self.sheet.rows))
        if len(below) > FOOTER_WITHIN:
            return False
        parts = (cells.take(below) for cells in self.sheet.columns)
        filled = [
            _present(self._texts(part)) | (part.numbers is not None and ~np.isnan(part.numbers))
            for part in parts
        ]
        return bool(np.sum(filled, axis=0).max() == 1)

    def _note_codes(self, name: str, values: Floats, labels: dict[float, str]) -> None:
        """Numbers that probably stand for a missing value."""
        for code, label in labels.items():
            if (values == code).any():
                self.notes.append(
                    Message(
                        f"{name} is taken as numbers, though {code:g} has the label "
                        f"{brief(label)}. If that is no measurement, give ",
                        Option("missing", label),
                        ".",
                    )
                )
        lowest = np.fmin.reduce(values)
        if (
            lowest in (-99, -999, -9999)
            and lowest not in labels
            and not (values[values != lowest] < lowest / 2).any()
        ):
            self.notes.append(
                Message(
                    f"{name} has the value {lowest:g}. If it means missing, give ",
                    Option("missing", int(lowest)),
                    ".",
                )
            )

    def _note_marks(self, name: str, written: Any) -> None:
        """In a factor, NA may be a real level."""
        found = set(pc.unique(written).to_pylist())
        self.matched |= found.intersection(self.options.not_missing)
        for mark in (mark for mark in self._usual_marks if mark.isalpha() and mark in found):
            self.notes.append(
                Message(
                    f"{mark} in {name} is taken as missing. If it is a level, give ",
                    Option("not_missing", mark),
                    ".",
                )
            )

    def note_unmatched(self) -> None:
        for name in ("missing", "not_missing"):
            for mark in (mark for mark in getattr(self.options, name) if mark not in self.matched):
                self.notes.append(
                    Message(Option(name, mark), " matches no cell in the columns that are used.")
                )


def _has_marks(texts: Any) -> bool:
    return any(pc.any(pc.match_substring(texts, mark)).as_py() for mark in MARKS)
