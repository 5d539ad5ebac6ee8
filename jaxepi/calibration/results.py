"""What a calibration and a posterior give back."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from jaxepi import storage
from jaxepi.calibration import dates, plots
from jaxepi.calibration.assessment import BAND, Assessment
from jaxepi.calibration.priors import START

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORDED = ("model", "steps", "seed", "params", "parameters", "per", "runs", "fresh_runs", "died_out", "notes")


def shown(name: str, value: Any) -> Any:
    """A parameter's value, or values, as users see them."""
    return dates.from_days(value) if name == START else value


class _Fit:
    """A fit to targets, judged on runs that the fitting did not see."""

    _kind: ClassVar[str]
    _keys: ClassVar[tuple[str, ...]]
    _table_names: ClassVar[tuple[str, ...]]

    def __init__(self, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> None:
        self._record = {key: record[key] for key in self._keys}
        self._tables = {name: tables[name] for name in self._table_names}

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

        `fitted` is the mean of fresh runs. The band holds 90% of what would be observed of them.
        """
        return self._tables["fitted"].copy()

    @property
    def missed(self) -> tuple[str, ...]:
        """The names of the targets that were not met, in at least one group."""
        targets = self._tables["targets"]
        return tuple(targets["target"][~targets["met"]].unique())

    @property
    def died_out(self) -> float:
        """The share of fresh runs that came to a standstill less than a tenth of the way to what was observed."""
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
        return _dated(self._tables["trace"])

    def plot(self) -> "Figure":
        """The observed values against the fit and its 90% band, with one panel a series."""
        return plots.fit(self._tables["fitted"], self._record["per"])

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store this in a folder, which `load` reads."""
        tables = {name: _dated(table) for name, table in self._tables.items()}
        storage.write_folder(path, self._kind, self._record, tables, overwrite=overwrite)

    def __repr__(self) -> str:
        estimates, targets = self._printed()
        tables = [estimates.to_string(), targets.to_string(index=False)]
        return "\n\n".join([self._heading(), *tables, *filter(None, ["\n".join(self.notes)])])

    def _repr_html_(self) -> str:
        estimates, targets = self._printed()
        notes = "".join(f"<li>{html.escape(note)}</li>" for note in self.notes)
        return (
            f"<p>{html.escape(self._heading())}</p>{estimates.to_html()}{targets.to_html(index=False)}<ul>{notes}</ul>"
        )

    def _heading(self) -> str:
        raise NotImplementedError

    def _printed(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        def text(value: Any) -> Any:
            if isinstance(value, pd.Timestamp):
                return f"{value.round('D'):%Y-%m-%d}"
            return (f"{value:.0f}" if abs(value) >= 1e4 else f"{value:.4g}") if isinstance(value, float) else value

        targets = self.targets.round({"pct_diff": 1, "in_band": 2})
        return self.estimates.map(text).rename_axis(None), targets.map(text)

    def _logarithmic(self) -> dict[str, bool]:
        return {name: about["log"] for name, about in self._record["parameters"].items()}

    def _of_model(self) -> list[str]:
        return [name for name, about in self._record["parameters"].items() if about["of_model"]]


class Calibration(_Fit):
    """The best parameters that `calibrate` found, and how well they fit. Print it for a summary.

    Its `trace` has each candidate with its `loss`; of the opening scan, only the best.
    """

    _kind = "calibration"
    _keys = (*_RECORDED, "settled", "loss", "best", "at_bound")
    _table_names = ("targets", "fitted", "trace")

    @property
    def params(self) -> dict[str, Any]:
        """The model's parameters that were fitted or fixed, for `simulate(model, params=...)`."""
        return self._record["params"] | {name: self._record["best"][name] for name in self._of_model()}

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

    def plot_trace(self) -> "Figure":
        """The loss and each parameter, generation by generation."""
        return plots.search_trace(self._tried(), self.estimates["value"], self._logarithmic())

    def plot_pairs(self) -> "Figure":
        """The candidates of the search, for each pair of parameters; darker ones did better."""
        tried = self._tried()
        return plots.pairs(tried, tried["loss"].rank(ascending=False).to_numpy() ** 4, self._logarithmic())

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


class Posterior(_Fit):
    """Weighted draws from `posterior`, and how well they fit. Print it for a summary.

    Its `trace` has the `runs`, `temperature` and `effective` number of draws after each generation.
    """

    _kind = "posterior"
    _keys = _RECORDED
    _table_names = ("targets", "fitted", "trace", "draws")

    @property
    def draws(self) -> pd.DataFrame:
        """The model's parameters that were fitted or fixed, and `weight`, for `simulate(model, draws=...)`."""
        draws = self._tables["draws"]
        fixed = {name: [np.asarray(value)[()]] * len(draws) for name, value in self._record["params"].items()}
        return draws[self._of_model()].assign(**fixed, weight=draws["weight"])

    def to_frame(self) -> pd.DataFrame:
        """One row a draw: every free parameter, those of observation included, and `weight`, which sums to 1."""
        return _dated(self._tables["draws"])

    @property
    def estimates(self) -> pd.DataFrame:
        """By free parameter: its `median`, the `lower` and `upper` ends of its 90% interval, and its `prior`."""
        draws = self._tables["draws"]
        rows = {}
        for name, about in self._record["parameters"].items():
            ends = np.quantile(draws[name], (0.5, *BAND), weights=draws["weight"], method="inverted_cdf")
            rows[name] = (*shown(name, ends), about["prior"])
        return pd.DataFrame.from_dict(rows, orient="index", columns=["median", "lower", "upper", "prior"]).rename_axis(
            "parameter"
        )

    def plot_trace(self) -> "Figure":
        """The temperature and the effective number of draws, generation by generation."""
        return plots.cooling(self.trace)

    def plot_pairs(self) -> "Figure":
        """The posterior of each parameter, and of each pair."""
        draws = self.to_frame()
        return plots.pairs(draws, draws["weight"].to_numpy(), self._logarithmic())

    def _heading(self) -> str:
        record, last = self._record, self._tables["trace"].iloc[-1]
        return (
            f"Posterior of {record['model']}: {last['effective']:.0f} effective draws at temperature "
            f"{last['temperature']:.3g}, from {self.runs:,} runs of {record['steps']:,} steps.\n"
            f"Of {record['fresh_runs']:,} fresh runs, {self.died_out:.0%} died out."
        )


Fit = TypeVar("Fit", Calibration, Posterior)


def assessed(kind: type[Fit], record: Mapping[str, Any], assessment: Assessment, **tables: pd.DataFrame) -> Fit:
    """A fit, with the verdict of its fresh runs."""
    found = {"died_out": assessment.died_out, "notes": assessment.notes}
    return kind({**record, **found}, {"targets": assessment.targets, "fitted": assessment.fitted, **tables})


def searched(fit: Calibration) -> tuple[dict[str, float], pd.DataFrame]:
    """The best values and the trace of a search, with dates as numbers."""
    return fit._record["best"], fit._tables["trace"]


def restored_fit(manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Calibration | Posterior:
    """The calibration or posterior that was saved."""
    kind = Calibration if manifest["kind"] == "calibration" else Posterior
    return kind(manifest, {name: _undated(table) for name, table in tables.items()})


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{START: dates.from_days(table[START].to_numpy())}) if START in table else table.copy()


def _undated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{START: dates.to_days(pd.DatetimeIndex(table[START]))}) if START in table else table
