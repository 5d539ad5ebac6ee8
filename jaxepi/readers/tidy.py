"""What the readers of dated values share: their groups, and the frame of `date`, `group` and `value`."""

import re
from collections.abc import Callable, Hashable, Iterable, Sequence

import numpy as np
import pandas as pd

from jaxepi import bands, checks, messages
from jaxepi.bands import Band
from jaxepi.readers import strata, table
from jaxepi.readers.splitting import words

_MOST_ROWS = 10_000_000
_RATE = re.compile(r"rates?|prop(ortion)?|perc(ent(age)?)?|pct|share|per|prevalence")


def without_totals(frame: pd.DataFrame, date: str) -> pd.DataFrame:
    """Drop a last row of totals, which has that word in place of a date or beside an empty one."""
    last = [cell.casefold().rstrip(":") for cell in frame.iloc[-1]]
    totals = {"total", "totals", "grand total", "sum"}
    undated = last[list(frame).index(date)] in {"", *totals}
    return frame.iloc[:-1] if len(frame) > 1 and undated and totals.intersection(last) else frame


def label_order(label: str) -> tuple[Band, str]:
    """Age groups from the youngest, then other labels alphabetically."""
    return bands.parse(label) or Band(np.inf, np.inf), label.casefold()


def age_groups(
    frame: pd.DataFrame, column: str, wanted: str | Sequence[str] | None, measure: str
) -> tuple[pd.Series, dict[str, str]]:
    """The label of each row of some age groups that do not overlap, and for those that make up a wanted one, its label.

    `measure` names the values. Groups are added up only if it does not speak of a rate or a share.
    """
    frame = frame.assign(**{column: frame[column].map({old: bands.repaired(old) for old in frame[column].unique()})})
    labels = strata.levels(frame, column, strata.age_key)
    if wanted is None and bands.overlap(list(labels.values())):
        if bands.EVERYBODY not in labels:
            raise ValueError(
                f"{frame.attrs['path']} has age groups that overlap. Choose some that do not with age_groups=, "
                f"from {checks.listing(sorted(labels.values(), key=label_order))}."
            )
        wanted = labels[bands.EVERYBODY]
    if wanted is None:
        known = frame[column].isin([label for label in frame[column].unique() if bands.parse(label)])
        table.require(frame, column, known, "is not an age group. Correct it, or choose others with age_groups=.")
        return _disjoint(frame, column, strata.age_key, "age_groups="), {}
    own = {band: label for band, label in labels.items() if isinstance(band, Band)}
    chosen, sums = list[str](), dict[str, str]()
    for label in map(str, strata.several(wanted)):
        parts = _widest_parts(band, own) if (band := bands.parse(label)) and band not in own else None
        if parts and any(map(_RATE.fullmatch, words(measure))):
            raise ValueError(
                f"{frame.attrs['path']} has no group {label!r}, and {measure!r} does not add up over its parts, "
                f"{checks.listing(own[part] for part in parts)}. Read those, and weight them by their populations."
            )
        sums |= {own[part]: label for part in parts or ()}
        chosen += [own[part] for part in parts] if parts else [label]
    if sums:
        bands.read(strata.several(wanted), "age_groups", gaps=True)
        messages.say(
            f"{frame.attrs['path']}: the counts of {checks.listing(sums)} are added up into the wanted groups."
        )
    return _disjoint(strata.keep(frame, column, chosen, strata.age_key), column, strata.age_key, "age_groups="), sums


def groups(frame: pd.DataFrame, column: str) -> pd.Series:
    """The label of each row, where the groups may or may not be ages."""
    labels = frame[column].unique().tolist()
    repairs = {label: bands.repaired(label) for label in labels}
    # 4-Jan is taken for 1-4 only among other age groups.
    are_ages = all(map(bands.parse, labels)) and any(repairs[label] == label for label in labels)
    if are_ages:
        frame = frame.assign(**{column: frame[column].map(repairs)})
    return _disjoint(frame, column, strata.age_key if are_ages else strata.label_key, f"where={{{column!r}: [...]}}")


def distinct(
    frame: pd.DataFrame,
    days: pd.Series,
    labels: pd.Series,
    values: np.ndarray,
    measured: list[str],
    fix: str,
    hint: str = "",
) -> pd.DataFrame:
    """A table's rows as `group`, `date` and `value`, refused if two are for one group and date."""
    rows = pd.DataFrame({"group": labels, "date": days[frame.index], "value": values})
    strata.refuse_repeats(frame, rows[["group", "date"]], "group and date", values=measured, fix=fix, hint=hint)
    return rows


def completed(
    source: str, rows: pd.DataFrame, sums: dict[str, str] | None = None, calendar: np.ndarray | None = None
) -> pd.DataFrame:
    """One value for every group and date, in order, with NaN for a gap. `sums` has the wider group of some groups."""
    if calendar is None:
        calendar = np.unique(rows["date"].to_numpy("datetime64[D]"))
        gaps = np.diff(calendar).astype(int)
        for period in (7, 1):
            if len(gaps) and not (gaps % period).any() and np.median(gaps) == period:
                calendar = calendar[0] + np.arange(0, gaps.sum() + 1, period).astype("timedelta64[D]")
    labels = sorted(rows["group"].unique().tolist(), key=label_order)
    if len(labels) * len(calendar) > _MOST_ROWS:
        raise ValueError(
            f"{source} has {len(labels):,} groups and runs from {calendar[0]} to {calendar[-1]}, which "
            f"makes over {_MOST_ROWS:,} rows. Check those dates, or choose fewer groups."
        )
    grid = pd.MultiIndex.from_product([labels, calendar.astype("datetime64[us]")], names=["group", "date"])
    rows = rows.astype({"date": "datetime64[us]"}).set_index(["group", "date"]).reindex(grid).reset_index()
    if sums:
        parts = rows.groupby([rows["group"].replace(sums), "date"], sort=False)["value"]
        rows = parts.sum().where(parts.count() == parts.size()).reset_index()
    return rows[["date", "group", "value"]]


def _widest_parts(whole: Band, available: Iterable[Band]) -> list[Band] | None:
    """The fewest of some bands, which may overlap, that make up `whole`; None if none do."""
    reached: dict[float, list[Band]] = {whole.low: []}
    for band in sorted(filter(whole.holds, available)):
        if band.low in reached:
            way = [*reached[band.low], band]
            reached[band.high] = min(reached.get(band.high, way), way, key=len)
    return reached.get(whole.high)


def _disjoint(frame: pd.DataFrame, column: str, key: Callable[[str], Hashable], option: str) -> pd.Series:
    labels = strata.levels(frame, column, key)
    if clash := bands.overlap([label for label in labels.values() if bands.repaired(label) == label]):
        raise ValueError(
            f"{frame.attrs['path']}: the groups {clash[0]!r} and {clash[1]!r} overlap, so some people would count "
            f"twice. Choose groups that do not with {option}, and read the others in a second call."
        )
    return frame[column].map({label: labels[key(label)] for label in frame[column].unique()})
