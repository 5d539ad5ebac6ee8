"""What a calibration gives back, and what it shares with a posterior."""

import html
from typing import Any, ClassVar

import pandas as pd
from numpy.typing import ArrayLike

from jaxepi import dates, storage
from jaxepi.calibration.fits import plots
from jaxepi.calibration.priors import START
from jaxepi.plotting import Figure, Place
from jaxepi.storage import Manifest, Tables

RECORDED = ("model", "steps", "seed", "params", "parameters", "per", "runs", "fresh_runs", "died_out", "notes")
# What earlier versions did not store, or what only some results have.
_OPTIONAL_KEYS = ("axes", "conditions", "log_likelihood", "renewal")
_OPTIONAL_TABLES = ("residuals", "smoothed", "filtered")


def shown(name: str, value: ArrayLike) -> Any:
    """A parameter's value, or values, as users see them."""
    return dates.from_days(value) if name == START else value


class Fit:
    """A fit to targets."""

    _kind: ClassVar[str]
    _keys: ClassVar[tuple[str, ...]]
    _table_names: ClassVar[tuple[str, ...]]

    def __init__(self, record: Manifest, tables: Tables) -> None:
        self._record = {key: record[key] for key in (*self._keys, *filter(record.__contains__, _OPTIONAL_KEYS))}
        self._tables = {
            name: tables[name] for name in (*self._table_names, *filter(tables.__contains__, _OPTIONAL_TABLES))
        }

    @property
    def estimates(self) -> pd.DataFrame:
        raise NotImplementedError

    @property
    def targets(self) -> pd.DataFrame:
        """One row a target and group.

        `observed` and `fitted` are totals of incidence, or means of prevalence, and `pct_diff` compares them. `in_band`
        is the share of the values that lie in their 90% band. `met` and `drifting` are the verdicts.
        """
        return self._tables["targets"].copy()

    @property
    def fitted(self) -> pd.DataFrame:
        """One row an observed value: `target`, `group`, `date` or `time`, `observed`, `fitted`, `lower`, `upper`.

        `fitted` is the mean of a calibration's fresh runs, or of a posterior's own. `lower` and `upper` are a 90%
        prediction interval, which includes the noise of observation.
        """
        return self._tables["fitted"].copy()

    @property
    def residuals(self) -> pd.DataFrame:
        """The rows of `fitted` with each one's `residual`: observed less predicted, in standard deviations of that."""
        if "residuals" not in self._tables:
            raise ValueError("This was saved by an earlier version, which kept no residuals. Fit it again.")
        return self._tables["residuals"].copy()

    @property
    def missed(self) -> tuple[str, ...]:
        """The names of the targets that were not met, in at least one group."""
        targets = self._tables["targets"]
        return tuple(targets["target"][~targets["met"]].unique())

    @property
    def died_out(self) -> float:
        """The share of the runs that came to a standstill less than a tenth of the way to what was observed."""
        return self._record["died_out"]

    @property
    def notes(self) -> tuple[str, ...]:
        """What to know before trusting the fit."""
        return tuple(self._record["notes"])

    @property
    def runs(self) -> int:
        """The number of runs that were made."""
        return self._record["runs"]

    @property
    def trace(self) -> pd.DataFrame:
        """The course of the fitting, by `generation`."""
        return with_dates(self._tables["trace"])

    def plot(self, *, ax: Place = None) -> Figure:
        """The observed values against the fit and its 90% band, with one panel a series."""
        plain = {name: {"label": f"per {per:,g}" if per else ""} for name, per in self._record["per"].items()}
        return plots.fit(self._tables["fitted"], self._record.get("axes", plain), ax)

    def plot_residuals(self, *, ax: Place = None) -> Figure:
        """The standardised residuals, in which long runs of one sign show a wrong shape."""
        return plots.residuals(self.residuals, ax)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store this in a folder, which `load` reads."""
        tables = {name: with_dates(table) for name, table in self._tables.items()} | self._more_tables()
        storage.write_folder(path, self._kind, self._record, tables, overwrite=overwrite)

    def __repr__(self) -> str:
        estimates, targets = self._printed()
        tables = [*[estimates.to_string()] * bool(len(estimates)), targets.to_string(index=False)]
        return "\n\n".join([self._heading(), *tables, *filter(None, ["\n".join(self.notes)])])

    def _repr_html_(self) -> str:
        estimates, targets = self._printed()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return (
            f"<p>{html.escape(self._heading())}</p>{estimates.to_html()}{targets.to_html(index=False)}<ul>{notes}</ul>"
        )

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return {}

    def _summary(self) -> pd.DataFrame:
        return self.estimates

    def _heading(self) -> str:
        raise NotImplementedError

    def _printed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        def text(value: object) -> object:
            if isinstance(value, pd.Timestamp):
                return f"{value.round('D'):%Y-%m-%d}"
            return (f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}") if isinstance(value, float) else value

        targets = self.targets.round({"pct_diff": 1, "in_band": 2})
        return self._summary().map(text).rename_axis(None), targets.map(text)

    def _logarithmic(self) -> dict[str, bool]:
        return {name: about["log"] for name, about in self._record["parameters"].items()}


def of_model(record: Manifest) -> list[str]:
    """The free parameters of a fit that are its model's."""
    return [name for name, about in record["parameters"].items() if about["of_model"]]


class Calibration(Fit):
    """The best parameters that `calibrate` found, and how well they fit. Print it for a summary.

    Its `trace` has each candidate with its `loss`; of the opening scan, only the best.
    """

    _kind = "calibration"
    _keys = (*RECORDED, "settled", "loss", "best", "at_bound")
    _table_names = ("targets", "fitted", "trace")

    @property
    def params(self) -> dict[str, ArrayLike]:
        """The model's parameters that were fitted or fixed, for `simulate(model, params=...)`."""
        return self._record["params"] | {name: self._record["best"][name] for name in of_model(self._record)}

    @property
    def estimates(self) -> pd.DataFrame:
        """By free parameter: its `value`, its `prior`, and `at_bound`, which is "lower", "upper" or empty."""
        rows = {
            name: (shown(name, self._record["best"][name]), about["prior"], self._record["at_bound"].get(name, ""))
            for name, about in self._record["parameters"].items()
        }
        return pd.DataFrame.from_dict(rows, orient="index", columns=["value", "prior", "at_bound"]).rename_axis(
            "parameter"
        )

    @property
    def loss(self) -> float:
        """The loss of the mean of the fresh runs."""
        return self._record["loss"]

    def plot_trace(self, *, ax: Place = None) -> Figure:
        """The loss and each parameter, generation by generation."""
        return plots.search_trace(self._tried(), self.estimates["value"], self._logarithmic(), ax)

    def plot_pairs(self, *, ax: Place = None) -> Figure:
        """Where the search looked, and the loss there. Its spread says nothing of uncertainty: see `posterior`."""
        return plots.search_pairs(self._tried(), self.estimates["value"], self._logarithmic(), ax)

    def _tried(self) -> pd.DataFrame:
        if self._tables["trace"].empty:
            raise ValueError("There was no search to show, since none of the model's own parameters was free.")
        return self.trace

    def _heading(self) -> str:
        record = self._record
        return (
            f"Calibration of {record['model']}: {self.runs:,} runs of {record['steps']:,} steps, until "
            f"{'the search settled' if record['settled'] else 'the budget was spent'}.\n"
            f"On {record['fresh_runs']:,} fresh runs, the loss is {self.loss:.5g} and {self.died_out:.0%} died out."
        )


def with_dates(table: pd.DataFrame) -> pd.DataFrame:
    """A copy of a table, with a fitted start as dates."""
    return table.assign(**{START: dates.from_days(table[START].to_numpy())}) if START in table else table.copy()


def with_days(table: pd.DataFrame) -> pd.DataFrame:
    """The inverse of `with_dates`."""
    return table.assign(**{START: dates.to_days(pd.DatetimeIndex(table[START]))}) if START in table else table
