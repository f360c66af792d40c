"""Measured conductivities, from a table with a header, as a spreadsheet saves it."""

import csv
import math
import re
import unicodedata
from pathlib import Path
from typing import Any

from aiida_mctheat.core import FormatError
from aiida_mctheat.formats.text import open_text

COLUMNS = {
    "temperature": r"t|temp|temperature",
    "kappa": r"k|κ|λ|kappa|(lattice)?(thermal)?conductivity",
    "error": r"(k|κ|kappa)?(err|error|uncertainty)|±",
    "pressure": r"p|pressure",
    "formula": r"formula|crystal|material",
    "label": r"label|source|references?|sample",
}
UNITS = {"temperature": "k", "kappa": r"w/?m(-?1)?/?k(-?1)?", "pressure": "gpa"}
UNITS["error"] = UNITS["kappa"]  # As a header may have them, without spaces, brackets and dots.
FOREIGN = r"[km]?(bar|pa)|atm|°?c|deg.*|celsius|m?w\W?_?c?m.*|%|percent|rel.*"
EXPECTED = "name the columns temperature (K) and kappa (W/m/K), and optionally error, pressure (GPa), formula and label"
LONGEST = 10**7


def _column(heading: str) -> tuple[str | None, bool]:
    """Which of `COLUMNS` a heading names, and whether it has another unit than ours."""
    text = unicodedata.normalize("NFKC", heading).lower().replace("−", "-").strip(" #")
    plain = re.sub(r"[\s_.·⋅*^()\[\]]", "", text)
    for name, pattern in COLUMNS.items():
        if re.fullmatch(rf"({pattern})/?({UNITS.get(name, '')})?", plain):
            return name, False
    unit = rf"\s*[(\[/].*|[\s_]+({FOREIGN})"
    return next(((name, True) for name in UNITS if re.fullmatch(rf"({COLUMNS[name]})({unit})", text)), (None, False))


def _header(lines: list[str], path: Path) -> tuple[int, str, dict[str, int]]:
    """The index of the header among the lines, the separator, and the place of each known column."""
    numbered = list(enumerate(lines[:30]))
    comments = [(index, line) for index, line in numbered if line.lstrip().startswith("#")]
    for index, line in (*(each for each in numbered if each not in comments), *reversed(comments)):
        for separator in sorted(",;\t| ", key=lambda each: (each == " ", -line.count(each))):
            columns = [_column(cell) for cell in _cells(line, separator)]
            names, where = [name for name, _ in columns], f"{path}, line {index + 1}"
            if not {"temperature", "kappa"} <= set(names):
                continue
            if other := [cell for cell, (_, foreign) in zip(_cells(line, separator), columns, strict=True) if foreign]:
                raise FormatError(f"{where}: the column {other[0]!r} has a unit that is not ours; {EXPECTED}")
            if twice := [name for name in COLUMNS if names.count(name) > 1]:
                raise FormatError(f"{where}: two columns hold the {twice[0]}")
            return index, separator, {name: place for place, name in enumerate(names) if name}
    raise FormatError(f"{path} has no header of measurements: {EXPECTED}")


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets belongs to the word before it
        cells = re.findall(r'"[^"]*"|[^\s(\[]+(?:\s*\(\S*\)|\s*\(.*?\)|\s*\[.*?\])?', line.strip(" #"))
        return [cell.strip('"') for cell in cells]
    return [cell.strip() for cell in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def _number(text: str, name: str, where: str, marks: str) -> float:
    """`marks` are the characters that may stand between thousands in this file."""
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    if re.fullmatch(rf"[1-9]\d{{0,2}}[{marks}]\d{{3}}", text):
        raise FormatError(f"{where}: {text!r} may have decimals or thousands: write a decimal point, and no other mark")
    try:
        value = float(text.replace(",", ".").replace("_", "?"))
    except ValueError:
        raise FormatError(f"{where}: the {name} {text!r} is not a number") from None
    too_low = {"pressure": False, "error": value < 0}.get(name, value <= 0)
    if too_low or not math.isfinite(value):
        raise FormatError(f"{where}: the {name} must be positive and finite, not {text}")
    return value


def read_measurements(path: Path) -> list[dict[str, Any]]:
    """A row for each point, with the keys of `COLUMNS`. A missing label is the file's name, and others are None."""
    with open_text(path) as stream:
        lines = stream.read(LONGEST).replace("\0", "").splitlines()
    try:
        first, separator, places = _header(lines, path)
        width, rows = len(_cells(lines[first], separator)), []
        cells = [cell for line in lines[first + 1 :] for cell in _cells(line, separator)]
        marks = ",." if any(re.fullmatch(r"\d+,\d+", cell) for cell in cells) else ","
        for number, line in enumerate(lines[first + 1 :], start=first + 2):
            cells, where = _cells(line, separator), f"{path}, line {number}"
            if line.lstrip().startswith("#") or not any(cells):
                continue
            if any(cells[width:]):
                raise FormatError(f"{where} has more cells than the header: are there commas in a number or a text?")
            row: dict[str, Any] = dict.fromkeys(COLUMNS) | {"label": path.name.partition(".")[0]}
            for name, place in places.items():
                if (text := "".join(cells[place : place + 1])) or name in ("temperature", "kappa"):
                    printable = "".join(filter(str.isprintable, " ".join(text.split())))
                    row[name] = _number(text, name, where, marks) if name in UNITS else printable
            rows.append(row)
    except csv.Error as error:
        raise FormatError(f"{path} is no table: {error}") from None
    if not rows:
        raise FormatError(f"{path} has a header, but no measurements")
    return rows
