"""Whatever holds a table, as rows of text: a text file, an archive, a workbook, Parquet, or a DataFrame."""

import datetime
import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Callable, Collection, Iterable, Sequence
from pathlib import PurePosixPath
from typing import IO, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.readers.splitting import Row, cleaner, split_text

Readable: TypeAlias = str | os.PathLike[str] | pd.DataFrame | pd.Series
Sheet = str | int | None

MOST_BYTES = 500_000_000

_MOST_WRAPPINGS = 2
_BYTES_A_CELL = 8
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "a workbook in Excel's old format. Save it as .xlsx, or as CSV",
    b"%PDF-": "a PDF document. Download the table as CSV",
    b"<!DOCTYPE": "a web page. Download the raw file",
    b"<!doctype": "a web page. Download the raw file",
    b"<html": "a web page. Download the raw file",
    b"version https://git-lfs": "a Git LFS pointer. Download the file that it points to",
    b"BZh9": "compressed with bzip2. Unpack it first",
    b"\xfd7zXZ": "compressed with xz. Unpack it first",
}


class Content(NamedTuple):
    """A source's rows. Where its columns have types, `separator` is None, and no row is a title or a note."""

    name: str
    rows: list[Row]
    separator: str | None


def cells_of(
    source: Readable, sheet: Sheet, encoding: str | None, expect: Collection[str], prefer: str = ""
) -> Content:
    """Read a source, whose kind is known by its content.

    Args:
        source, sheet, encoding: as the readers take them.
        expect: column names, which identify a header that is written as a comment.
        prefer: the sheet, or the stem of the archive's file, to take where there are several.
    """
    if isinstance(source, pd.DataFrame | pd.Series):
        _require_no_sheet("A DataFrame", sheet)
        return Content("The table", _frame_rows(source), None)
    if not isinstance(source, str | os.PathLike):
        raise TypeError(f"Give the path of a file, or a DataFrame, not a {type(source).__name__}.")
    name = str(source)
    _require_small(name, os.path.getsize(path := os.path.expanduser(source)))
    with open(path, "rb") as file:
        raw = _limited(name, file)
    try:
        for _ in range(_MOST_WRAPPINGS):
            if raw.startswith(b"\x1f\x8b"):
                raw = _limited(name, gzip.GzipFile(fileobj=io.BytesIO(raw)))
            elif raw.startswith(b"PK\x03\x04"):
                archive = zipfile.ZipFile(io.BytesIO(raw))
                if "xl/workbook.xml" in archive.namelist():
                    _require_small(name, sum(each.file_size for each in archive.infolist()))
                    return Content(name, _sheet_rows(name, raw, sheet, prefer), ",")
                raw, sheet = _member(name, archive, sheet, prefer)
    except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error, ValueError, OverflowError) as error:
        if str(error).startswith((name, "sheet")):
            raise
        raise ValueError(f"{name} cannot be unpacked ({error}). Download it again, or unpack it yourself.") from None
    _require_no_sheet(name, sheet)
    if raw.startswith(b"PAR1\x15"):
        return Content(name, _frame_rows(_parquet(name, raw)), None)
    packed = dict.fromkeys((b"\x1f\x8b", b"PK\x03\x04"), "packed several times over. Unpack it first")
    for opening, advice in (_OTHER_FORMATS | packed).items():
        if raw[:1000].lstrip().startswith(opening):
            raise ValueError(f"{name} is not a table that can be read: it is {advice}.")
    return Content(name, *split_text(name, raw, encoding, expect))


def _require_small(name: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{name} is over the limit of {MOST_BYTES / 1e6:g} MB, unpacked. Read it with pandas, keep the rows that "
            "you need, and give the reader that DataFrame."
        )


def _require_no_sheet(name: str, sheet: Sheet) -> None:
    if sheet is not None:
        raise ValueError(f"{name} is not a workbook or a zip archive, so leave out sheet=.")


def _limited(name: str, file: IO[bytes] | gzip.GzipFile) -> bytes:
    """All of a stream, whose stated size cannot be trusted."""
    raw = io.BytesIO()
    while piece := file.read(2**24):
        _require_small(name, raw.tell() + len(piece))
        raw.write(piece)
    return raw.getvalue()


def _chosen(name: str, kind: str, names: Sequence[str], sheet: Sheet, prefer: str) -> str:
    if not names:
        raise ValueError(f"{name} is empty. Download or export it again.")
    if isinstance(sheet, int):
        return names[checks.whole_number("sheet", sheet, 0, len(names) - 1)]
    wanted = str(sheet or prefer).casefold()
    found = [x for x in names if wanted in (y.casefold() for y in (x, PurePosixPath(x).name, PurePosixPath(x).stem))]
    if len(found) == 1 or (sheet is None and len(names) == 1):
        return (found or names)[0]
    if sheet is None:
        raise ValueError(f"{name} has several {kind}s. Choose one with sheet=, from {checks.listing(names)}.")
    raise ValueError(f"{name}: {checks.unknown(kind, sheet, names)}")


def _member(name: str, archive: zipfile.ZipFile, sheet: Sheet, prefer: str) -> tuple[bytes, Sheet]:
    """One file of an archive, and the choice of sheet if that is still to be made."""
    if "mimetype" in archive.namelist():
        raise ValueError(f"{name} is an OpenDocument file. Save it as .xlsx, or as CSV.")
    names = [x for x in archive.namelist() if not (x.endswith("/") or PurePosixPath(x).name.startswith("."))]
    of_workbook = len(names) == 1 and names[0].lower().endswith(".xlsx")
    member = _chosen(name, "file", names, None if of_workbook else sheet, prefer)
    _require_small(name, archive.getinfo(member).file_size)
    file: IO[bytes] = archive.open(member)
    return _limited(name, file), sheet if of_workbook else None


def _sheet_rows(name: str, raw: bytes, sheet: Sheet, prefer: str) -> list[Row]:
    openpyxl, clean = checks.optional("openpyxl", "Reading a workbook", "excel"), cleaner()
    try:
        book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
        sheets = {each.title: each for each in book.worksheets}
        for each in sheets.values():
            each.reset_dimensions()  # which many programs write wrongly
        filled = [x for x, each in sheets.items() if any(y is not None for row in each.values for y in row)]
    except Exception as error:  # openpyxl passes on whatever its parsers raise.
        raise ValueError(f"{name} is a damaged workbook ({error}). Save it again.") from None
    rows, width = [], 0
    for line, row in enumerate(
        sheets[_chosen(name, "sheet", filled if sheet is None else list(sheets), sheet, prefer)].values, 1
    ):
        if any(cells := [clean(_text(cell)) for cell in row]):
            rows.append(Row(line, cells))
            _require_small(name, _BYTES_A_CELL * len(rows) * (width := max(width, len(cells))))
    return [Row(line, cells + [""] * (width - len(cells))) for line, cells in rows]


def _parquet(name: str, raw: bytes) -> pd.DataFrame:
    from pyarrow import parquet

    try:
        about = parquet.read_metadata(io.BytesIO(raw))
        unpacked = sum(about.row_group(group).total_byte_size for group in range(about.num_row_groups))
        _require_small(name, max(unpacked, _BYTES_A_CELL * about.num_rows * about.num_columns))
        # As dictionaries, long texts that repeat take their space once.
        return pd.read_parquet(io.BytesIO(raw), read_dictionary=about.schema.names)
    except Exception as error:  # Damage to the notes that pandas keeps in the file raises errors of any kind.
        if str(error).startswith(f"{name} is over the limit"):
            raise
        raise ValueError(f"{name} is a damaged Parquet file ({error}). Download it again.") from None


def _frame_rows(table: pd.DataFrame | pd.Series) -> list[Row]:
    """The rows as `to_csv` would write them, without an index or a header that is just 0, 1, 2 and so on."""
    frame = table.to_frame("value" if table.name is None else table.name) if isinstance(table, pd.Series) else table
    index, columns, clean = frame.index, frame.columns, cleaner()
    counts = columns.astype(str).tolist() == list(map(str, range(len(columns)))) if columns.nlevels == 1 else False
    square = len(index) == len(columns) and set(map(str, index)) == set(map(str, columns))
    labelled = any(index.names) or index.dtype.kind not in "iu" or isinstance(table, pd.Series)
    labelled |= square and not (counts and index.is_monotonic_increasing)
    parts = [index.get_level_values(level) for level in range(index.nlevels * labelled)]
    rows = []
    for level in range(0 if counts and not (labelled and square) else columns.nlevels):
        names = [*(each.name for each in parts), *columns.get_level_values(level)]
        cells = ["" if str(x).startswith("Unnamed: ") else clean(_text(x)) for x in names]
        rows += [Row(level + 1, cells)] * any(cells)
    texts = [_texts(each, clean) for each in (*parts, *(column for _, column in frame.items()))]
    body: Iterable[tuple[int, tuple[str, ...]]] = enumerate(zip(*texts, strict=True), columns.nlevels + 1)
    return rows + [Row(line, list(cells)) for line, cells in body if any(cells)]


def _texts(column: pd.Series | pd.Index, clean: Callable[[str], str]) -> list[str]:
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):  # such as lists
        codes, values = pd.factorize(column.map(str))
    # As a Python float, the float32 0.1 would be 0.10000000149.
    values = values.to_numpy() if values.dtype == np.float32 else values
    return np.array([*(clean(_text(value)) for value in values), ""], object)[codes].tolist()


def _text(value: object) -> str:
    if value is None or value is pd.NaT or value is pd.NA or (isinstance(value, float) and np.isnan(value)):
        return ""
    if isinstance(value, datetime.datetime):
        return value.isoformat().removesuffix("T00:00:00")
    if isinstance(value, pd.Period):
        return f"{value.end_time:%Y-%m-%d}"
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)
