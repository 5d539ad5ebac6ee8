"""The periods that follow a target's series, and the settings with which they will be observed."""

from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi import checks, dates, messages
from jaxepi.calibration.observation.data import TargetData
from jaxepi.calibration.observation.windows import following

# Whether a setting is lower or higher for values that are still being revised.
_WHILE_REVISED = {"fraction": -1, "dispersion": -1, "sd": 1}


def next_periods(target: TargetData, periods: int, fraction: float | None = None) -> TargetData | None:
    """A target for the periods after those of a series, with the settings that last; None for no series."""
    if (ahead := following(target.rows, periods)) is None:
        return None
    groups = target.rows.groupby("group", sort=False)
    latest = groups.tail(1).copy()
    for name in latest.columns.intersection(list(_WHILE_REVISED)):
        latest[name] = np.array([_lasting(name, column.tolist()) for _, column in groups[name]], object)
    if fraction is not None:
        latest["fraction"] = checks.positive("fraction", fraction)
    elif (groups["fraction"].nunique() > 1).any():
        messages.say(
            f"the fraction of {target.name!r} varies, and the forecast takes {checks.listing(latest['fraction'])}. "
            "fraction= gives another."
        )
    first, last = (np.tile(days, len(latest)) for days in ahead)
    rows = latest.iloc[np.arange(len(latest)).repeat(periods)].reset_index(drop=True)
    if target.dated:
        # A date keeps its place in a period of the same length.
        same = last - first == rows["last"] - rows["first"]
        early = (rows["last"] - dates.to_days(pd.DatetimeIndex(rows["date"]))) * same.all()
        rows["date"] = dates.from_days(last - early.to_numpy())
    else:
        rows["time"] = last.astype(int)
    return replace(target, rows=rows.assign(first=first, last=last, value=np.nan))


def _lasting(name: str, values: list[float | str]) -> float | str:
    """The setting that two values last shared, if all those since look incomplete; or else that of the last value."""
    shared = [at for at in range(1, len(values)) if values[at] == values[at - 1]]
    tail = values[shared[-1] :] if shared else values[-1:]
    if any(isinstance(each, str) for each in tail):
        return values[-1]
    return tail[0] if (_WHILE_REVISED[name] * (np.array(tail[1:]) - tail[0]) > 0).all() else values[-1]
