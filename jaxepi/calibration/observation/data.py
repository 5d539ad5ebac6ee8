"""A target's checked values and settings: as they are stored, and as they go on into a forecast."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import dates
from jaxepi.calibration.observation.distributions import MODELS, ObservationModel, OwnDensity
from jaxepi.storage import Manifest

SETTINGS = ("population", "fraction", "sd", "dispersion", "background", "delay", "delay_sd")


@dataclass(frozen=True)
class TargetData:
    """A target's arguments, checked. `rows` has one row a value, with its group, its period and its settings.

    `lags` has the share of events that is reported after each whole number of days or steps. `bands` has the two
    bounds of each band of `by`, if the target was given those. `observation` is None for an own loss, and
    "own" for an own log density, which is `density`. Neither function is stored.
    """

    name: str
    output: str
    by: str | None
    incidence: bool
    per: float | None
    denominator: str | None
    rows: pd.DataFrame
    observation: str | None
    loss: Callable[[np.ndarray, np.ndarray], float] | None
    tolerance: float | None
    equilibrium: bool
    lags: np.ndarray | None = None
    bands: tuple[tuple[float, float], ...] | None = None
    density: OwnDensity | None = None

    @property
    def model(self) -> ObservationModel | None:
        return self.density or MODELS.get(self.observation or "")

    @property
    def parameters(self) -> dict[str, str]:
        """The parameters that it names, each with what it stands for."""
        columns = self.rows.columns.intersection(SETTINGS)
        own = [name for name in (self.density.reads if self.density else ()) if name not in columns]
        words = {"delay": "mean delay"} if "delay_sd" in columns else {}
        named = {
            x: words.get(setting, setting) for setting in columns for x in self.rows[setting] if isinstance(x, str)
        }
        return dict.fromkeys(own, "argument of log_density") | named

    @property
    def dated(self) -> bool:
        return "date" in self.rows

    def last_steps(self, start: float, step_days: float) -> np.ndarray:
        """The step in which each value that has a time ends, in a run from the day `start`."""
        last = self.rows["last"].dropna().to_numpy()
        return (np.ceil(dates.in_steps(last + 1 - start, step_days)) if self.dated else last).astype(int)


def stored_target(target: TargetData) -> Manifest:
    """A target as JSON data, without a loss or a log density of the user's own."""
    rows = (
        target.rows.assign(date=dates.to_days(pd.DatetimeIndex(target.rows["date"]))) if target.dated else target.rows
    )
    banded = target.bands and [[low, high if high < math.inf else None] for low, high in target.bands]
    return vars(target) | {"rows": rows.to_dict("list"), "loss": None, "density": None, "bands": banded}


def restored_target(stored: Manifest) -> TargetData:
    """The target that was stored."""
    rows = pd.DataFrame(
        {name: pd.Series(x, dtype=object if name in SETTINGS else None) for name, x in stored["rows"].items()}
    )
    rows = rows.assign(date=dates.from_days(rows["date"].to_numpy())) if "date" in rows else rows
    lags = None if stored["lags"] is None else np.array(stored["lags"])
    banded = tuple((low, math.inf if high is None else high) for low, high in stored.get("bands") or ())
    return TargetData(**{**stored, "rows": rows, "lags": lags, "bands": banded or None})
