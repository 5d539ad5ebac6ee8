"""Bands of age, or of any other number: read from labels in any usual spelling, and matched by what they cover."""

import html
import itertools
import math
import numbers
import re
from collections.abc import Hashable, Iterable, Sequence
from typing import NamedTuple

import pandas as pd

from jaxepi import checks, dates

OLDEST = 120
"""No age is above this. Hubs write "65 and over" as 65-130, and censuses write "all ages" as 999."""

LAST_BAND = "last_band"

_IN_A_YEAR = {"y": 1, "m": 12, "w": 365.25 / 7, "d": 365.25}
_UNIT = r"(?:years?|yrs?|yo|y|months?|mos?|m|weeks?|wks?|days?)"
_AGE = rf"(\d+(?:[.,]\d+)?) ?({_UNIT})?"
_NUMBER = re.compile(r"-?\d+([.,]\d+)?(e[+-]\d\d?)?")
_RANGE = re.compile(rf"{_AGE} ?(?:-|to|through|t|(?<= )(?=\d)) ?(<|under)? ?a?{_AGE}")
_INTERVAL = re.compile(rf"\[{_AGE}, ?(?:{_AGE}|inf)[)\]]")
_FROM = re.compile(
    rf"(?:≥|>=|ge) ?{_AGE}|{_AGE} ?(?:\+|-|plus|(?:and |or |& |-)(?:over|older|above|more|up))(?: ?{_UNIT})?"
)
_OVER = re.compile(rf"(?:>|gt|over|above|older than) ?{_AGE}")
_UNDER = re.compile(rf"(?:<|lt|under|below|less than|younger than) ?{_AGE}")
_UP_TO = re.compile(rf"(?:≤|<=|le) ?{_AGE}|{_AGE} (?:and|or|&) (?:under|younger|below|less)")
_EVERYBODY = ("all", "all ages", "overall", "total", "total population")


class Band(NamedTuple):
    """The numbers from `low` up to, but not including, `high`. Ages are in years."""

    low: float
    high: float

    def holds(self, other: "Band") -> bool:
        return self.low <= other.low and other.high <= self.high

    def __str__(self) -> str:
        if math.isinf(self.high):
            return f"{self.low:g}+"
        if self.low % 1 or self.high % 1:
            return f"{self.low:g}-<{self.high:g}"
        return f"{self.low:g}" + f"-{self.high - 1:g}" * (self.high > self.low + 1)


EVERYBODY = Band(0, math.inf)


def repaired(label: str) -> str:
    """An age label as it was before a spreadsheet took it for a date, or a code page lost its ≥."""
    if found := re.fullmatch(r"(\d\d?)\.?[- ]([a-z]{3})|([a-z]{3})[- ](\d\d?)", label.lower()):
        month = found[2] or found[3]
        if month in dates.MONTHS:
            # An age range rises, so it does not matter which of its ends became the month.
            low, high = sorted([int(found[1] or found[4]), dates.MONTHS.index(month) + 1])
            return f"{low}-{high}"
    return re.sub(r"^(\?|=|â‰¥|‚â•)(?= ?\d)", "≥", label)


def number(label: object) -> float | None:
    """The number that a label is, as 5, "05" and "age5" are, if it says nothing of a band's other end."""
    if isinstance(label, numbers.Real):
        return None if isinstance(label, bool) or not math.isfinite(label) else float(label)
    text = _plain(str(label))
    return float(text.replace(",", ".")) if _NUMBER.fullmatch(text) else None


def parse(label: object) -> Band | None:
    """What one label covers, or None if it is no band. "1-4" runs up to the fifth birthday, and 7 to the eighth."""
    if isinstance(label, pd.Interval):
        return Band(label.left, label.right) if label.closed_left else None
    if (low := number(label)) is not None:
        return Band(low, low + 1)
    if str(label).strip().lower() == "_t" or (text := _plain(str(label))) in _EVERYBODY:
        return EVERYBODY
    if found := _INTERVAL.fullmatch(text):
        # R's cut closes its last interval, as in [65,100].
        return Band(_years(found[1], found[2]), _years(found[3], found[4]) if found[3] else math.inf)
    if found := _FROM.fullmatch(text):
        return Band(_years(found[1] or found[3], found[2] or found[4]), math.inf)
    if found := _OVER.fullmatch(text):
        return Band(_years(found[1], found[2], plus=1), math.inf)
    if found := _UNDER.fullmatch(text):
        return Band(0, _years(found[1], found[2]))
    if found := _UP_TO.fullmatch(text):
        return Band(0, _years(found[1] or found[3], found[2] or found[4], plus=1))
    if found := re.fullmatch(_AGE, text):
        return Band(_years(found[1], found[2]), _years(found[1], found[2], plus=1))
    if found := _RANGE.fullmatch(text):
        first, first_unit, below, last, unit = found.groups()
        last_place = 10.0 ** -len(re.sub(r"^\d+[.,]?", "", last))  # 0-0.49 runs up to 0.5
        start, end = _years(first, first_unit or unit), _years(last, unit, plus=0 if below else last_place)
        return Band(start, math.inf if end > OLDEST else end) if start < min(end, OLDEST) else None
    return None


def key(label: object) -> Hashable:
    """What is equal for all spellings of one band, such as 65+ and ≥65 years. Any other label is its own text."""
    # X1 and Y1 may be ages, but may as well be two different codes.
    return not re.fullmatch(r"[A-Za-z]\d+", str(label)) and parse(label) or str(label)


def together(labels: Iterable[object]) -> list[Band | None]:
    """What each of some labels covers, where its neighbours settle what it leaves open.

    Plain numbers, as in 0, 5 and 18, are lower bounds, and the last band is open. 0-5, 5-10 and 10-15 are another way
    to write 0-4, 5-9 and 10-14. "Over 65" after 18-64 begins at 65.
    """
    labels = list(labels)
    found = [parse(label) for label in labels]
    rising = sorted((band, at) for at, band in enumerate(found) if band and band != EVERYBODY)
    lows = [*(band.low for band, _ in rising), math.inf]
    closed = [(band, at, lows[rank + 1]) for rank, (band, at) in enumerate(rising) if band.high < math.inf]
    if all(number(labels[at]) is not None for _, at, _ in closed):
        for band, at, following in closed:
            found[at] = Band(band.low, following) if following > band.low else band
        return found
    ranges = [each for each in closed if (x := _RANGE.fullmatch(_plain(str(labels[each[1]])))) and not x[3]]
    shared = [band.low < following == band.high - 1 for band, _, following in ranges if following < math.inf]
    if len(shared) > 1 and all(shared):
        for band, at, _ in ranges:
            found[at] = Band(band.low, band.high - 1)
    ends = {band.high for band in found if band}
    for band, at in rising:
        if _OVER.fullmatch(_plain(str(labels[at]))) and band.low - 1 in ends:
            found[at] = Band(band.low - 1, math.inf)
    return found


def overlap(labels: Sequence[object]) -> tuple[object, object] | None:
    """Two labels that count some of the same people, if there are any. A total overlaps any other label."""
    for at, label in enumerate(labels):
        if parse(label) == EVERYBODY and len(labels) > 1:
            return label, labels[at == 0]
    rising = sorted((band, at) for at, band in enumerate(together(labels)) if band)
    return next(((labels[i], labels[j]) for (a, i), (b, j) in itertools.pairwise(rising) if b.low < a.high), None)


def read(labels: Iterable[object], what: str, *, gaps: bool = False) -> list[Band]:
    """The bands of labels that must all be bands, with no overlap, and with no `gaps` unless those are allowed."""
    labels = list(labels)
    found = []
    for label, band in zip(labels, together(labels), strict=True):
        if band is None and (isinstance(label, pd.Interval) or re.fullmatch(r"\(.*,.*\]", str(label))):
            raise ValueError(f"{what}: a band includes its lower bound, and {label} does not. Cut with right=False.")
        if band is None:
            raise ValueError(f"{what}: {label!r} is not a number, or a band such as 18-64 or 65+.")
        found.append(band)
    if clash := overlap(labels):
        raise ValueError(f"{what}: the groups {clash[0]!r} and {clash[1]!r} overlap. Remove one of them.")
    for before, after in itertools.pairwise(sorted(found)):
        if before.high < after.low and not gaps:
            between = checks.listing(labels[found.index(band)] for band in (before, after))
            raise ValueError(
                f"{what}: there is a gap between the groups {between}. Add {Band(before.high, after.low)}."
            )
    return found


def of_table(table: pd.Series | pd.DataFrame, what: str) -> list[Band]:
    """The bands of a table's rows. A reader labels them by lower bounds, and notes a closed last band in `attrs`."""
    last = Band(*table.attrs.get(LAST_BAND, EVERYBODY))
    return [last if band == (last.low, math.inf) else band for band in read(table.index, what)]


def meets(band: Band, others: Iterable[Band]) -> bool:
    """Whether a band has any number in common with some others."""
    return any(each.low < band.high and band.low < each.high for each in others)


def parts(whole: Band, bands: Sequence[Band]) -> list[int] | None:
    """The places of the bands that lie in `whole`; None if there are none, or if it cuts one of them."""
    inside = [at for at, band in enumerate(bands) if meets(band, [whole])]
    return inside if inside and all(whole.holds(bands[at]) for at in inside) else None


def places(levels: Sequence[object], wider: Sequence[Band], what: str) -> list[int]:
    """For each of some levels, the place of the one band that holds it. `what` names those bands."""
    found = []
    for level, band in zip(levels, read(levels, f"To match levels with {what}", gaps=True), strict=True):
        found.append(next((at for at, each in enumerate(wider) if each.holds(band)), -1))
        if found[-1] < 0:
            raise ValueError(
                f"The level {level!r} is not within one of {what}, {checks.listing(map(str, wider))}. Use bands that "
                "take in whole levels."
            )
    return found


def tile(whole: Band, bands: Iterable[Band]) -> bool:
    """Whether some bands cover all of `whole` and no more, with no gap."""
    edges = [whole.low, *itertools.chain.from_iterable(sorted(bands)), whole.high]
    return edges[::2] == edges[1::2]


def cuts(bands: Iterable[Band]) -> tuple[float, ...]:
    """Every number at which one of some bands begins or ends, in rising order, and as an integer if it is whole."""
    edges = sorted({edge for band in bands for edge in band if math.isfinite(edge)})
    return tuple(int(edge) if edge % 1 == 0 else float(edge) for edge in edges)


def of_option(given: object, what: str) -> list[Band]:
    """The bands that `by=` gives for an attribute: rising lower bounds, or labels."""
    if isinstance(given, str) or not isinstance(given, Iterable) or not (labels := list(given)):
        raise TypeError(f"{what} takes a list of lower bounds, such as [0, 18, 65], or of labels, not {given!r}.")
    found = read(labels, what, gaps=True)
    if found != sorted(found):
        raise ValueError(f"{what} takes its bands in rising order, not {checks.listing(labels)}.")
    return found


def _plain(label: str) -> str:
    """A label in lower case, without the words and codes that agencies and R put round it."""
    text = re.sub(r"[–—−]", "-", html.unescape(repaired(label.strip()))).lower()
    if re.match(r"x\.?\d", text):
        # R puts X before a column's name, and a dot for each mark in it: X0.4, X18. and X.0.5. for 0-4, 18+ and [0,5).
        text = re.sub(r"^\.(\d+)\.+(\d+|inf)\.$", r"[\1,\2)", text[1:])
        text = re.sub(r"^(\d+)\.(\.|$)", r"\1+ ", re.sub(r"^(\d+)\.+(\d+)", r"\1-\2", text))
        text = text if text.startswith(".") else text.replace(".", " ")
    text = " ".join(text.replace("_", " ").split())
    return re.sub(r"^(age[sd]?|years|y(?=\d| [gl][et])|a(?=\d+[-+])) ?| ?\([a-z ]+\)$| (old|of age)\b|\.$", "", text)


def _years(amount: str, unit: str | None, plus: float = 0) -> float:
    return round((float(amount.replace(",", ".")) + plus) / _IN_A_YEAR[(unit or "y")[0]], 6)
