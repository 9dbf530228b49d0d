"""Rows of numbers from text, however people and spreadsheets save it."""

import csv
import re
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ..layers import ROLE_NAMES, unit_name, warn
from .streams import decode

TIMES = ("time", "t", "mjd", "jd", "met", "date", "datetime", "timestamp")
RADII = ("theta", "radius", "r")
AXES: tuple[str, ...] = (*TIMES, "x", "channel", "bin", "wavelength", "energy", "phase")
AXES += ("pixel", "position", *RADII, "offset")
_CELL_ERRORS = ("#n/a", "#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!")
_MISSING = {"", "nan", "na", "n/a", "null", "none", "--", "-", *_CELL_ERRORS}
_HASH = f"(?i:(?!{'|'.join(map(re.escape, _CELL_ERRORS))}))#"
_COMMENT = re.compile(_HASH + "|%|!|//|```")
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|[-+]?inf", re.ASCII)
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_LOCAL_DATE = re.compile(r"\b\d{1,4}([/.])\d\d?\1\d{2,4}\b")
_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ][\d:.]+(Z|[-+][\d:]+)?)?")


@dataclass(frozen=True)
class Table:
    name: str
    values: np.ndarray
    titles: list[str]
    units: list[str]
    #: The column that the caller named.
    only: str | None = None

    def find(self, names: tuple[str, ...]) -> int | None:
        return next((self.titles.index(n.lower()) for n in names if n.lower() in self.titles), None)


def monotonic(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(np.all(steps > 0) or np.all(steps < 0))


def _split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = " ".join(line.split())
    cells = (
        next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        if '"' in line
        else line.split(delimiter)
    )
    return [cell.strip().strip("'") for cell in cells]


def _is_value(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _DATE.fullmatch(cell)) and not cell.endswith(",")


def _is_data(cells: list[str]) -> bool:
    words = [cell for cell in cells if not _is_value(cell) and cell.lower() not in _MISSING]
    return len(words) < sum(map(_is_value, cells)) or (not words and any(cells))


def _delimiter(lines: list[str]) -> str:
    """The delimiter that leaves most numbers; a comma comes last, as it may be a decimal mark."""
    sample = lines[len(lines) // 2 :][:20] + lines[-20:]

    def score(delimiter: str) -> float:
        cells = [[cell for cell in _split(line, delimiter) if cell] for line in sample]
        return sum(sum(map(_is_value, row)) / max(len(row), 1) for row in cells)

    marks = [
        mark for mark in ";\t| ," if sum(mark in line.strip() for line in sample) * 2 > len(sample)
    ]
    best = max(marks, key=score, default=" ")
    pairs = [line.strip() for line in lines if re.fullmatch(r"\s*-?\d+,\d+\s*", line)]
    if best == "," and len(pairs) >= len(lines) / 2:
        before = np.array([float(pair.partition(",")[0]) for pair in pairs])
        titled = any("," in line and not _is_data(_split(line, ",")) for line in lines[:5])
        if not titled and not monotonic(before):
            return " "
    return best


def _plain_matrix(lines: list[str], delimiter: str) -> np.ndarray | None:
    """A wide image of plain numbers, which NumPy parses many times faster."""
    if not lines or delimiter not in " ," or len(_split(lines[0], delimiter)) <= 32:
        return None
    try:
        return np.loadtxt(lines, delimiter=delimiter.strip() or None, ndmin=2)
    except ValueError:
        return None


def parse_table(path: Path) -> Table:
    lines: dict[int, str] = {}
    remarks: dict[int, str] = {}
    for number, line in enumerate(decode(path).splitlines(), 1):
        comment = _COMMENT.match(line.lstrip(' \t"'))
        if comment:
            remarks[number] = line.strip().lstrip("#%!/ ")
        elif line.strip(' \t,;|"') and not line.lower().startswith("sep="):
            lines[number] = re.sub(rf"\s{_HASH}.*", "", line) if "#" in line else line
    delimiter = _delimiter(list(lines.values()))
    if (matrix := _plain_matrix(list(lines.values()), delimiter)) is not None:
        return Table(path.name, _without_labels(matrix, path), [], [])
    rows = {number: _split(line, delimiter) for number, line in lines.items()}
    rule = next((n for n in list(rows)[1:3] if set("".join(rows[n])) == {"-"}), None)
    if rule and not _is_data(rows[min(rows)]):  # dashes under the column names
        del rows[rule]
    first = next((number for number, cells in rows.items() if _is_data(cells)), None)
    if first is None:
        if date := _LOCAL_DATE.search("\n".join(lines.values())):
            raise ValueError(f"{path.name} holds the date {date[0]!r}. Write dates as 2024-12-31.")
        raise ValueError(
            f"{path.name} is not a FITS, netCDF or NumPy file, and as text it holds no rows of "
            "numbers."
        )
    above = [cells for number, cells in rows.items() if number < first][::-1]
    body = {number: cells for number, cells in rows.items() if number >= first}
    width = max(
        max((i + 1 for i, cell in enumerate(cells) if cell), default=0) for cells in body.values()
    )
    titles = _titles(
        above, [text for number, text in remarks.items() if number < first], delimiter, width
    )
    width = max(width, len(titles))
    # Under the names, a row that is half numbers is a spoilt row of data and no heading.
    under = above[: above.index(titles)] if titles in above else []
    if under and 2 * sum(map(_is_value, under[0])) >= width:
        number = max(number for number in rows if number < first)
        body = {number: rows[number], **body}
    for number, cells in body.items():
        if len(cells) < width:
            raise ValueError(
                f"Line {number} of {path.name} has {len(cells)} values where others have {width}: "
                f"{lines[number][:60]!r}. Complete it, or start it with # if it is a remark."
            )
    named = [split_title(title) for title in titles]
    units = [unit for _, unit in named]
    if named and titles in above[1:2] and not any(units):  # a row of units under the names
        units = [unit_name(cell.strip("()[]")) for cell in (above[0] + [""] * width)[:width]]
    columns: list[Any] = []
    for index in range(width):
        cells = [row[index] for row in body.values()]
        if named and not any(map(_is_value, cells)):
            columns.append(None)  # words, such as a column of notes
            if any(named[index][0].upper() in names for names in ROLE_NAMES.values()):
                warn(f"The column {titles[index]!r} of {path.name} holds no numbers; it is unused.")
        elif _DATE.fullmatch(cells[0]) and named:
            columns.append(_seconds(cells, path))
            units[index] = "s"
        else:
            columns.append(_numbers(cells, list(body), path))
    kept = [i for i, c in enumerate(columns) if c is not None and not (named and not named[i][0])]
    values = np.column_stack([columns[i] for i in kept]) if kept else np.empty((0, 0))
    if not values.size:
        raise ValueError(f"{path.name} holds no column of numbers.")
    if not named:
        return Table(path.name, _without_labels(values, path), [], [])
    return Table(path.name, values, [named[i][0] for i in kept], [units[i] for i in kept])


def _titles(above: list[list[str]], remarks: list[str], delimiter: str, width: int) -> list[str]:
    """The column names: a row above the numbers, or a comment that names a known column."""
    known = {*AXES, "rate", *(name.lower() for names in ROLE_NAMES.values() for name in names)}
    commented = [_split(text, mark) for text in remarks[::-1] for mark in (delimiter, " ", ",")]
    fitting = []
    for cells in above + commented:
        cells = (
            re.findall(r"[^\s(\[]+(?:\s*[(\[].*?[)\]])?", " ".join(cells))
            if delimiter == " "
            else list(cells)
        )
        while cells and not cells[-1]:
            cells.pop()
        if len(cells) == width or (len(cells) > width and delimiter != " "):
            fitting.append(cells)
    recognised = [cells for cells in fitting if known & {split_title(cell)[0] for cell in cells}]
    if recognised:
        return recognised[0]
    return above[0][:width] if above and fitting and len(above[0]) >= width else []


def split_title(text: str) -> tuple[str, str]:
    """The name and units in a column title such as "Time (s)"."""
    parts = re.fullmatch(
        r"(.*?)\s*(?:[(\[](.*)[)\]]|_(s|d|sec|days|deg|arcsec|arcmin))?", text.strip()
    )
    name, units = (parts[1], parts[2] or parts[3]) if parts else (text, "")
    return re.sub(r"[\s-]+", "_", name.lower()), unit_name(units)


def _numbers(cells: list[str], line_numbers: list[int], path: Path) -> np.ndarray:
    marked = [cell for cell in cells if "." in cell or "," in cell]
    grouped = len(marked) < len(cells) and all(map(_GROUPED.fullmatch, marked))
    if grouped and any("," in cell or cell.endswith("0") for cell in marked):
        raise ValueError(
            f"In line {line_numbers[cells.index(marked[0])]} of {path.name}, {marked[0]!r} may "
            "have a decimal mark or a thousands separator. Save the file without the latter."
        )
    values = np.empty(len(cells))
    for row, cell in enumerate(cells):
        if _NUMBER.fullmatch(cell):
            values[row] = float(cell.lower().replace(",", ".").replace("d", "e"))
        elif cell.lower() in _MISSING:
            values[row] = np.nan
        else:
            raise ValueError(
                f"Line {line_numbers[row]} of {path.name} holds {cell[:40]!r}, which is not a "
                "number. Write plain numbers or ISO dates, and start remarks with #."
            )
    return values


def _seconds(cells: list[str], path: Path) -> np.ndarray:
    try:
        dates = [datetime.fromisoformat(cell) for cell in cells]
    except ValueError as error:
        raise ValueError(f"{path.name} holds a date that is not ISO 8601: {error}") from error
    dates = [date if date.tzinfo else date.replace(tzinfo=UTC) for date in dates]
    return np.array([(date - min(dates[0], dates[-1])).total_seconds() for date in dates])


def _without_labels(values: np.ndarray, path: Path) -> np.ndarray:
    """Drop the numbered first row, and first column, that pandas writes round a matrix."""
    indexed = int(np.isnan(values[0, 0]))
    labels = values[0, indexed:]
    if len(values) < 2 or labels.size < 4 or np.any(labels != np.arange(labels.size)):
        return values
    if not indexed:
        warn(f"The first row of {path.name} is 0, 1, 2, ...; it is taken as column labels.")
    return values[1:, indexed:]
