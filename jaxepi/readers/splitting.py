"""From the bytes of a file to rows of trimmed cells."""

import codecs
import csv
import functools
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

FilePath = str | os.PathLike[str]

MOST_BYTES = 50_000_000
UNDECODED = "\ufffd"
SPACES = " "

_SAMPLE_LINES = 200
# In order of precedence: a file with decimal commas splits as evenly at its commas as at its semicolons.
_SEPARATORS = "\t;|,"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_OTHER_FORMATS = {
    b"PK\x03\x04": "a workbook or a zip archive. Save the sheet as CSV, or unpack the archive",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save the sheet as CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"PAR1\x15": "a Parquet file. Convert it with pandas.read_parquet(...).to_csv(...)",
    b"%PDF-": "a PDF document. Download the table as CSV",
    b"<!DOCTYPE": "a web page. Download the raw file",
    b"<!doctype": "a web page. Download the raw file",
    b"<html": "a web page. Download the raw file",
    b"version https://git-lfs": "a Git LFS pointer. Download the file that it points to",
}
# Not a column called #, a label such as #1, or a spreadsheet's error such as #DIV/0!.
COMMENT = re.compile(r"\s*(```|#(?![,;\t|\d]|N/A|[A-Z/0]+[!?]))")
_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00\x1a\u200b\u200e\u200f\ufeff]")
# Not NFKC, which would read a footnote mark, as in 5², as one more digit.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {0x2212: ord("-")}


class Row(NamedTuple):
    """A row that is not empty, with the line of the file on which it starts."""

    line: int
    cells: list[str]


def split_file(path: FilePath, encoding: str | None) -> tuple[list[Row], str]:
    """The rows of a file below its opening comments, and their separator."""
    lines = re.split(r"\r\n|\r|\n", _decode(path, encoding))
    separator = None
    # Lines are blanked and not removed, so that messages count lines as an editor does.
    for number, line in enumerate(lines):
        if declared := re.fullmatch(r'"?sep=(.)"?[,;\s]*', line, re.IGNORECASE):
            separator = declared[1]
        elif line.strip() and not COMMENT.match(line):
            break
        lines[number] = ""
    separator = separator or _separator([line for line in lines if line.strip()][:_SAMPLE_LINES])
    clean = functools.cache(_clean)  # labels repeat, so this saves both time and memory
    rows, start = [], 1
    try:
        for end, cells in _split(lines, separator):
            cells = [clean(cell) for cell in cells]
            if end > start and any(separator in cell for cell in cells) and _holds_rows(lines[start:end], separator):
                raise csv.Error("a quotation mark is never closed")
            if any(cells):
                rows.append(Row(start, cells))
            start = end + 1
    except csv.Error as error:
        raise ValueError(
            f"{path}, line {start}: cannot split {lines[start - 1][:60]!r} into cells ({error}). "
            "Close or remove its quotation marks."
        ) from None
    return rows, separator


def _decode(path: FilePath, encoding: str | None) -> str:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"Give the path of a file, not a {type(path).__name__}.")
    with open(os.path.expanduser(path), "rb") as file:
        raw = file.read(MOST_BYTES + 1)
    if len(raw) > MOST_BYTES:
        raise ValueError(f"{path} is over the limit of {MOST_BYTES / 1e6:g} MB. Keep only the rows that you need.")
    for opening, advice in _OTHER_FORMATS.items():
        if raw.lstrip().startswith(opening):
            raise ValueError(f"{path} is not a text table: it is {advice}.")
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS.items() if raw.startswith(mark)), encoding)
    if encoding is None:
        even, odd = raw[:200:2].count(0), raw[1:200:2].count(0)
        if abs(even - odd) > len(raw[:200]) / 4:
            encoding = "utf-16-be" if even > odd else "utf-16-le"
        else:
            # Between digits, this byte is not UTF-8, and is a no-break space in every Windows code page for Europe.
            raw, encoding = re.sub(rb"(?<=\d)\xa0(?=\d)", b" ", raw), "utf-8"
    try:
        # Undecoded bytes do no harm in a title or a footnote; read_table refuses them in the table itself.
        return raw.decode(encoding, errors="replace")
    except LookupError:
        raise ValueError(f"Unknown encoding {encoding!r}. Use a name such as 'utf-8' or 'cp1252'.") from None


def _separator(lines: list[str]) -> str:
    """The separator that splits the most lines into the same number of cells."""
    unquoted = [re.sub(r'"[^"]*"', "_", line).strip(" ") for line in lines]
    counts = {mark: Counter(line.count(mark) for line in unquoted if mark in line) for mark in _SEPARATORS}
    best = max(counts, key=lambda mark: max(counts[mark].values(), default=0))
    spaced = sum(" " in line and bool(re.search(r"(^| )\d", line)) for line in unquoted)
    # Commas that only ever stand between digits, on lines that spaces split too, are decimal commas.
    separating = sum(best in line for line in unquoted)
    if best == "," and all(" " in line and not re.search(r"(?<!\d),|,(?!\d)", line) for line in unquoted):
        separating = 0
    return SPACES if spaced > separating and 2 * separating < len(lines) else best


def _split(lines: Iterable[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row, with the line on which the row ends."""
    if separator == SPACES:
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    padding = re.compile(f'(?<=") +(?={re.escape(separator)}|$)')  # which strict splitting would refuse
    tidied = (padding.sub("", line) + "\n" for line in lines)
    reader = csv.reader(tidied, delimiter=separator, skipinitialspace=True, strict=True)
    for cells in reader:
        yield reader.line_num, cells


def _holds_rows(lines: list[str], separator: str) -> bool:
    """Whether the lines that a quoted cell runs over look like rows of data, and not like a long note."""
    return sum(bool(re.search(rf"{re.escape(separator)}\d", line)) for line in lines) > 1


def _clean(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).translate(_PLAIN)
    return " ".join(cell.split())
