"""From the bytes of a text file to rows of trimmed cells."""

import codecs
import csv
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

UNDECODED = "\ufffd"
SPACES = " "

_SAMPLE_LINES, _MOST_STRAY_QUOTES = 200, 50
_PROSE = re.compile(r"[^\W\d]{2}\S* (\S+ ){2,6}[^\W\d]{2}")
# In order of precedence: a file with decimal commas splits as evenly at its commas as at its semicolons.
_SEPARATORS = "\t;|,"
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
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


def name_key(name: object) -> str:
    """A column name without its case, spaces and punctuation."""
    return re.sub(r"[\W_]", "", str(name).casefold())


def words(name: str) -> list[str]:
    """The words of a column name, such as "MMWRWeek" or "date_of_onset", in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def cleaner() -> Callable[[str], str]:
    """A function that tidies a cell. It is cached, since labels repeat: that saves time and memory."""
    return functools.cache(_clean)


def is_prose(text: str) -> bool:
    """Whether some text has several words in a row."""
    return bool(_PROSE.search(text[:1000]))


def split_text(name: str, raw: bytes, encoding: str | None, expect: Collection[str]) -> tuple[list[Row], str]:
    """The rows of a file below its opening comments, and their separator.

    The last comment is the header if it has a name that is in `expect`, and the next line has none.
    """
    lines, separator, comment = re.split(r"\r\n|\r|\n", _decode(raw, encoding)), None, None
    # Lines are blanked and not removed, so that messages count lines as an editor does.
    for number, line in enumerate(lines):
        if declared := re.fullmatch(r'"?sep=([^"])"?[,;\s]*', line, re.IGNORECASE):
            separator = declared[1]
        elif COMMENT.match(line):
            comment = number, line.lstrip("#% ")
        elif line.strip():
            break
        lines[number] = ""
    sample = [line for line in lines if line.strip()][:_SAMPLE_LINES]
    separator = separator or _separator(sample)
    if comment and sample:
        keys, parts = set(map(name_key, expect)), None if separator == SPACES else separator
        names, below = (list(map(name_key, line.split(parts))) for line in (comment[1], sample[0]))
        if len(names) == len(below) and len(keys & set(names)) > len(keys & set(below)):
            lines[comment[0]] = comment[1]
    return _rows(name, lines, separator), separator


def _rows(name: str, lines: list[str], separator: str) -> list[Row]:
    rows, start, clean = [], 1, cleaner()
    for _ in range(_MOST_STRAY_QUOTES):
        try:
            for end, cells in _split(lines, start, separator):
                cells = [clean(cell) for cell in cells]
                if (
                    end > start
                    and any(separator in cell for cell in cells)
                    and _holds_rows(lines[start:end], separator)
                ):
                    raise csv.Error("a quotation mark is never closed")
                if any(cells):
                    rows.append(Row(start, cells))
                start = end + 1
            return rows
        except csv.Error as error:
            cause, line = error, lines[start - 1]
        # Prose, such as a title, may have unbalanced quotes, so it is kept as one cell. If it lies among the data,
        # `read_table` refuses it later as a short row.
        if not is_prose(line):
            break
        rows.append(Row(start, [clean(line.replace('"', ""))]))
        start += 1
    raise ValueError(
        f"{name}, line {start}: cannot split {line[:60]!r} into cells ({cause}). Close or remove its quotation marks."
    )


def _decode(raw: bytes, encoding: str | None) -> str:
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
    unquoted = [re.sub(r'"[^"]*"', "_", line[:100_000]).strip(" ") for line in lines]
    counts = {mark: Counter(line.count(mark) for line in unquoted if mark in line) for mark in _SEPARATORS}
    best = max(counts, key=lambda mark: max(counts[mark].values(), default=0))
    spaced = sum(" " in line and bool(re.search(r"(^| )\d", line)) for line in unquoted)
    # Commas that only ever stand between digits, on lines that spaces split too, are decimal commas.
    separating = sum(best in line for line in unquoted)
    if best == "," and all(" " in line and not re.search(r"(?<!\d),|,(?!\d)", line) for line in unquoted):
        separating = 0
    return SPACES if spaced > separating and 2 * separating < len(lines) else best


def _split(every: list[str], start: int, separator: str) -> Iterator[tuple[int, list[str]]]:
    """The cells of each row from line `start` on, with the line on which the row ends."""
    lines: Iterable[str] = every[start - 1 :]
    if separator == SPACES:
        lines = (line.replace("\t", " ").replace("\xa0", " ").strip() for line in lines)
    padding = re.compile(f'(?<=") +(?={re.escape(separator)}|$)')  # which strict splitting would refuse
    tidied = (padding.sub("", line) + "\n" for line in lines)
    reader = csv.reader(tidied, delimiter=separator, skipinitialspace=True, strict=True)
    for cells in reader:
        yield start - 1 + reader.line_num, cells


def _holds_rows(lines: list[str], separator: str) -> bool:
    """Whether the lines that a quoted cell runs over look like rows of data, and not like a long note."""
    return sum(bool(re.search(rf"{re.escape(separator)}\d", line)) for line in lines) > 1


def _clean(cell: str) -> str:
    if not (cell.isascii() and cell.isprintable()):
        cell = unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).translate(_PLAIN)
    return " ".join(cell.split())
