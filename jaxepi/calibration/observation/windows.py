"""The steps or days that each observation covers, from its `first` to its `last`."""

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages

SINCE_LAST = "since last"

Period = str | int


def with_windows(what: str, table: pd.DataFrame, at: object, period: Period | None, *, incidence: bool) -> pd.DataFrame:
    """The table without its gaps, in order of group and time, with the `first` and `last` of each value."""
    if "period" in table and period is not None:
        raise ValueError(f"{what} has period both as a column and as an argument. Keep one.")
    if isinstance(at, tuple | list):
        if len(at) != 2 or period is not None or dates.is_date(at[0]) != dates.is_date(at[1]):
            raise ValueError(f"{what}: a stretch of time is at=(first, last), two steps or two dates, with no period.")
        ends = _positions(what, pd.Series(at, dtype=object), dated=dates.is_date(at[0]))
        if ends[0] > ends[1]:
            raise ValueError(f"{what}: at={at!r} ends before it begins.")
        at, period = at[1], int(ends[1] - ends[0]) + 1
    if at is not None:
        table = table.assign(**{"date" if dates.is_date(at) else "time": at})
    key = "date" if (dated := "date" in table) else "time"
    if key not in table:
        if period is not None:
            raise ValueError(f"{what}: a period needs at=, to say which one.")
        return table.assign(first=np.nan, last=np.nan).dropna(subset="value").reset_index(drop=True)

    when = _positions(what, table[key], dated=dated)
    table = table.assign(**{key: dates.from_days(when) if dated else when.astype(int)}, first=when, last=when)
    table = table.iloc[np.lexsort((when, pd.factorize(table["group"])[0]))]
    if period is None and "period" not in table and incidence:
        _question_spacing(what, table, dated=dated)
    table = table.dropna(subset="value").reset_index(drop=True)
    periods = table.pop("period") if "period" in table else pd.Series(1 if period is None else period, table.index)
    if periods.isna().any():
        raise ValueError(f"{what}: the value of {key} {_shown(table[key][periods.isna()])} has no period. Give it one.")
    notes = set[str]()
    for (_, each), rows in table.groupby([table["group"], periods], sort=False):
        windows = _covered(what, rows["last"].to_numpy(), each, notes, dated=dated)
        table.loc[rows.index, ["first", "last"]] = np.column_stack(windows)
    for note in sorted(notes):
        messages.say(f"{what}: {note}")

    if (overlaps := table["first"] <= table.groupby("group")["last"].shift()).any():
        raise ValueError(
            f"{what} has more than one value for the period of {key} {_shown(table[key][overlaps])}. Keep one value "
            f"for each period and group. If periods differ, give period={SINCE_LAST!r}, or a column 'period'."
        )
    return table


def following(rows: pd.DataFrame, count: int) -> tuple[np.ndarray, np.ndarray] | None:
    """The first and last of the `count` periods after those of a series, or None if it has just one."""
    first, last = rows[["first", "last"]].dropna().drop_duplicates("last").sort_values("last").to_numpy().T
    if len(last) < 2:
        return None
    lengths, dated, ahead = last - first + 1, "date" in rows, np.arange(1, count + 1)
    if dated and (np.array(dates.calendar_window(first[:-1], "month")) == (first[:-1], last[:-1])).all():
        month = dates.from_days(last[-1] + 1).to_period("M")
        return dates.calendar_window(dates.to_days(pd.period_range(month, periods=count).start_time), "month")
    if dated and _usual(lengths) == 1 < lengths.max() < 7 <= last[-1] - first[0] + 1:
        # Reports on some days of the week go on as in their last week.
        week, shifts = last > last[-1] - 7, 7 * ahead[:, None]
        return (first[week] + shifts).ravel()[:count], (last[week] + shifts).ravel()[:count]
    length = _usual(lengths)
    gap = np.diff(last).min() if (lengths == length).all() else length
    # A last period that is incomplete is still to come.
    ends = (first[-1] - 1 if lengths[-1] < length else last[-1]) + gap * ahead
    return ends - length + 1, ends


def _positions(what: str, values: pd.Series, *, dated: bool) -> np.ndarray:
    if dated:
        return np.floor(dates.to_days(dates.parse(values, what)))
    return np.array([checks.whole_number(f"{what}: a step", value, low=1) for value in values], float)


def _shown(times: pd.Series) -> str:
    return str(times.iloc[0]).removesuffix(" 00:00:00")


def _usual(lengths: np.ndarray) -> float:
    """The commonest of some lengths; of several, the longest."""
    return float(pd.Series(lengths).mode().max())


def _covered(
    what: str, when: np.ndarray, period: Period, notes: set[str], *, dated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last of one group's values, whose times rise."""
    if not isinstance(period, str) or period.isdecimal():
        return when - checks.whole_number("period", int(period) if isinstance(period, str) else period, low=1) + 1, when
    checks.require_known("period", period, [*dates.CALENDAR_PERIODS, SINCE_LAST])
    if period == SINCE_LAST:
        if len(when) < 2:
            raise ValueError(f"{what}: period={SINCE_LAST!r} needs two values or more. For one, give its length.")
        # The first value covers as much as those on its day of the week do, or else as much as most do.
        lengths, alike = np.diff(when), (when[1:] - when[0]) % 7 == 0
        opening = when[0] - _usual(lengths[alike] if dated and alike.any() else lengths) + 1
        if dated and ((month := dates.calendar_window(when[:2], "month"))[1] == when[:2]).all() and lengths[0] < 32:
            opening = month[0][0]
        return np.append(opening if dated else max(opening, 1), when[:-1] + 1).clip(max=when), when
    if not dated:
        raise ValueError(f"{what}: period={period!r} needs dates. For steps, give a number, such as period=7.")
    first, last = dates.calendar_window(when, period)
    # Where all other dates end their periods, one that comes early ends the series there; and likewise at its start.
    for edge, at, others in ((last, -1, slice(-1)), (first, 0, slice(1, None))):
        if len(when) > 1 and edge[at] != when[at] and (edge[others] == when[others]).all():
            edge[at] = when[at]
            days = f"{dates.spelled(first[at])} to {dates.spelled(last[at])}"
            notes.add(f"one period is incomplete by its date, and covers only {days}.")
            break
    return first, last


def _question_spacing(what: str, table: pd.DataFrame, *, dated: bool) -> None:
    """Events with no period are those of one step or day. Refuse or warn where their times suggest otherwise."""
    when, unit = np.unique(table["last"]), "days" if dated else "steps"
    spacing = np.diff(when)
    zeros = f"If the {unit} between had no cases, give them zeros" + ", as readers.series(line_list=True) does" * dated
    if len(spacing) and spacing.min() > 1:
        advice, apart = f"period={SINCE_LAST!r} for all since the value before", _usual(spacing)
        if dated and apart == 7:
            day = dates.from_days(when[np.argmax(spacing == 7)])
            ending, before = (dates.week_ending(each.day_of_week) for each in (day, day - pd.Timedelta(days=1)))
            advice = f"period={ending!r} for weeks that end on those {day.day_name()}s, {before!r} if they begin then"
        elif dated and 28 <= apart <= 31:
            advice = "period='month' for calendar months"
        elif (spacing == apart).all():
            advice = f"period={apart:g} for the {unit} that end with it"
        raise ValueError(
            f"{what}: the values are {'mostly ' * bool(np.ptp(spacing))}{apart:g} {unit} apart, so say what each "
            f"covers: {advice}, or period=1. {zeros}."
        )
    known = np.unique(table["last"][table["value"].notna()])
    skipped = np.setdiff1d(np.arange(known[0], known[-1]), known)
    absent = sum(np.ptp(times) + 1 - times.nunique() for _, times in table.groupby("group")["last"])
    weekend = dates.from_days(skipped).day_of_week >= 5
    if dated and weekend.sum() > len(skipped) / 2 and not (dates.from_days(known).day_of_week == 6).any():
        messages.warn(
            f"{what} has no values at weekends. If Monday's includes them, give period={SINCE_LAST!r}. {zeros}. If "
            "they are unknown, give period=1."
        )
    elif absent > 0 and table["value"].min() > 0:
        messages.warn(
            f"{what} skips {absent:g} {unit} and has no zeros, so those are left out as unknown. {zeros}. If they are "
            "unknown, give them NaN, or give period=1."
        )
