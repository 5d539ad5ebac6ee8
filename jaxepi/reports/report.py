"""A report: text and tables for the terminal, and files in a folder."""

import re
import textwrap
from pathlib import Path

import pandas as pd

from jaxepi import plotting
from jaxepi.plotting import Figure

_WIDTH = 110
_MOST_ROWS = 80
_FORMULA = re.compile(r"(?!-[\d.]+(e[-+]\d+)?$)\s*[-=+@]")


class Report:
    """Writes each table and figure as it is given, and prints last, so that a closed pipe loses no file."""

    def __init__(self, out: Path) -> None:
        self._out = out
        self._blocks: list[str] = []
        self._files: list[str] = []

    def say(self, *paragraphs: str) -> None:
        """Add a block of text."""
        self._blocks.append("\n".join(textwrap.fill(text, _WIDTH, break_on_hyphens=False) for text in paragraphs))

    def show(self, title: str, table: pd.DataFrame) -> None:
        """Add a table to the text."""
        shown = table.head(_MOST_ROWS).map(lambda cell: number(cell) if isinstance(cell, float) else cell)
        widths = {name: len(str(name)) + 1 for name in table}  # or neighbouring headings would run together
        body = shown.to_string(index=False, col_space=widths) if len(table) else "(none)"
        rest = f"\n... and {len(table) - _MOST_ROWS:,} more rows in the file" if len(table) > _MOST_ROWS else ""
        self._blocks.append(f"{textwrap.fill(title, _WIDTH)}\n{body}{rest}")

    def save(self, name: str, table: pd.DataFrame) -> None:
        """Write a table as `name.csv`."""
        write_csv(table, self._path(f"{name}.csv"))

    def table(self, name: str, title: str, table: pd.DataFrame) -> None:
        """Both show a table and save it."""
        self.show(title, table)
        self.save(name, table)

    def figure(self, name: str, figure: Figure, title: str, note: str = "") -> None:
        """Write a figure as `name.png`. The note, at its foot, lets it be read without the report."""
        write_figure(figure, self._path(f"{name}.png"), title, note)

    def finish(self) -> None:
        """Write the text as `report.txt`, and print it."""
        text = "\n\n".join(self._blocks)
        self._path("report.txt").write_text(f"{text}\n", encoding="utf-8")
        closing = [f"Wrote to {self._out}: {', '.join(sorted(self._files))}."]
        found = {path.name for path in self._out.iterdir() if path.suffix in (".csv", ".png")}
        if older := sorted(found - set(self._files)):
            closing.append(f"Also there, but not from this run: {', '.join(older)}.")
        lines = (textwrap.fill(line, _WIDTH, break_on_hyphens=False, break_long_words=False) for line in closing)
        print(text, "", *lines, sep="\n")

    def _path(self, name: str) -> Path:
        self._files.append(name)
        return self._out / name


def write_figure(figure: Figure, path: Path, title: str = "", note: str = "") -> None:
    """Write a figure and close it. A title or a note replaces the figure's own."""
    import matplotlib.pyplot as plt

    if title:
        figure.suptitle(title, fontweight="bold")
    plotting.caption(figure, note)
    plotting.as_typed(figure.axes)
    figure.savefig(path, dpi=150)
    plt.close(figure)


def write_csv(table: pd.DataFrame, path: Path, digits: int = 8) -> None:
    """Write a table. Text that a spreadsheet would take for a formula gets an apostrophe, which marks it as text."""

    def as_text(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell

    texts = {name: column.map(as_text) for name, column in table.items() if column.dtype.kind in "OU"}
    table.assign(**texts).rename(columns=as_text).to_csv(path, index=False, float_format=f"%.{digits}g")


def number(value: float) -> str:
    """A number to three significant figures, or to the nearest whole one if that is finer."""
    if pd.isna(value):
        return "-"
    if abs(value) >= 99.95 or float(value).is_integer():
        return f"{value + 0.0:,.0f}"
    return f"{value:#.3g}"


def with_interval(table: pd.DataFrame, centre: str, lower: str, upper: str) -> list[str]:
    """Each row's value and interval, as "1.50 (1.20 to 1.80)"."""
    return [
        number(value) if pd.isna(low) or low == high else f"{number(value)} ({number(low)} to {number(high)})"
        for value, low, high in table[[centre, lower, upper]].to_numpy(float)
    ]


def counted(count: int, noun: str) -> str:
    """Such as "1 replicate" or "1,000 replicates"."""
    return f"{count:,} {noun}{'s' * (count != 1)}"
