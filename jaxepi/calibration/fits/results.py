"""What a calibration and a posterior give back."""

import html
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np
import pandas as pd

from jaxepi import checks, dates, machine, storage
from jaxepi.calibration.fits import plots
from jaxepi.calibration.fits.assessment import BAND
from jaxepi.calibration.fits.conditioning import Conditioned
from jaxepi.calibration.priors import START
from jaxepi.calibration.samplers.importance import resample
from jaxepi.calibration.samplers.sample import Sample
from jaxepi.engine.model import Model
from jaxepi.plotting import Place

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_RECORDED = ("model", "steps", "seed", "params", "parameters", "per", "runs", "fresh_runs", "died_out", "notes")


def shown(name: str, value: Any) -> Any:
    """A parameter's value, or values, as users see them."""
    return dates.from_days(value) if name == START else value


class _Fit:
    """A fit to targets."""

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

        `fitted` is the mean of a calibration's fresh runs, or of a posterior's own. `lower` and `upper` are a 90%
        prediction interval, which includes the noise of observation.
        """
        return self._tables["fitted"].copy()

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
        return _dated(self._tables["trace"])

    def plot(self, *, ax: Place = None) -> "Figure":
        """The observed values against the fit and its 90% band, with one panel a series."""
        return plots.fit(self._tables["fitted"], self._record["per"], ax)

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store this in a folder, which `load` reads."""
        tables = {name: _dated(table) for name, table in self._tables.items()} | self._more_tables()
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

    def plot_trace(self, *, ax: Place = None) -> "Figure":
        """The loss and each parameter, generation by generation."""
        return plots.search_trace(self._tried(), self.estimates["value"], self._logarithmic(), ax)

    def plot_pairs(self, *, ax: Place = None) -> "Figure":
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


class Posterior(_Fit):
    """Weighted runs that match the data, with their parameters. Print it for a summary, or give it to `simulate`.

    From `posterior`, its `trace` has the `method`, `runs`, `temperature` and `effective` number of draws after each
    generation. From `particle_filter`, it has the `effective` number of particles, and of their first `ancestors`, at
    each `time`.
    """

    _kind = "posterior"
    _keys = _RECORDED
    _table_names = ("targets", "fitted", "trace", "draws")

    def __init__(
        self, record: Mapping[str, Any], tables: Mapping[str, pd.DataFrame], sample: Sample | None = None
    ) -> None:
        super().__init__(record, tables)
        self._record |= {key: record[key] for key in ["conditions"] if key in record}
        self._tables |= {name: tables[name] for name in ("smoothed", "filtered") if name in tables}
        self._sample, self._is_fresh = sample, sample is not None
        if sample is None and "conditions" in record:
            self._sample = Sample.restored(tables, record["steps"], record["conditions"]["temperature"])
        self._conditioned: Any = {}

    def __reduce__(self) -> Any:
        return Posterior, (self._record, self._tables | self._more_tables())

    @property
    def log_likelihood(self) -> float:
        """The log of an unbiased estimate of the probability of the data, averaged over the priors."""
        return sampled(self)[0].log_likelihood

    @property
    def smoothed(self) -> pd.DataFrame:
        """Given all the data: by `output` and `time`, the `mean`, `median` and 90% `lower` and `upper` of the runs.

        A parameter that wanders is there as an output.
        """
        sampled(self)
        return self._tables["smoothed"].copy()

    @property
    def filtered(self) -> pd.DataFrame:
        """The same from `particle_filter`, given only the data up to the first observation at or after each time."""
        if "filtered" not in self._tables:
            raise ValueError("Only particle_filter keeps filtered trajectories. Use smoothed, which has all the data.")
        return self._tables["filtered"].sort_values(["output", "time"], ignore_index=True)

    @machine.own_settings()
    def forecast(self, model: Model, periods: int = 4, *, replicates: int = 1000, seed: int = 0) -> pd.DataFrame:
        """What would be observed next of each target that is a series.

        Args:
            model: the one that was fitted.
            periods: how many more values, such as weeks. They have the settings of the last.
            replicates: how many of the runs to carry on.
            seed: the seed.

        Returns:
            By `target`, `group`, `date` or `time`, and `sim`: the run's `expected` value, and a `value` with the noise
            of observation.
        """
        periods, replicates = (
            checks.whole_number("periods", periods, 1),
            checks.whole_number("replicates", replicates, 1),
        )
        return conditioned_by(self, model).forecast(periods, replicates, checks.whole_number("seed", seed))

    def to_arviz(self, draws: int | None = None) -> Any:
        """The parameters as one chain of equally weighted draws, for ArviZ. It needs the extra `arviz`.

        By default there are as many `draws` as are effective. More would repeat, and mislead ArviZ's diagnostics.
        ArviZ cannot summarise dates, so a fitted `start_date` is a coordinate of the draws, and the variable is
        `start_days_since_1970`.
        """
        arviz, table, rng = checks.optional("arviz", "to_arviz"), self._tables["draws"], np.random.default_rng(0)
        effective = self._sample.effective if self._sample else 1 / (table["weight"] ** 2).sum()
        count = max(round(effective), 4) if draws is None else checks.whole_number("draws", draws, 1)
        rows = table.iloc[rng.permutation(resample(rng, table["weight"].to_numpy(), count))].drop(columns="weight")
        chain = {name: column.to_numpy()[None] for name, column in rows.items()}
        if START in chain:
            chain["start_days_since_1970"] = chain.pop(START)
        data = arviz.from_dict(chain if arviz.__version__.startswith("0.") else {"posterior": chain})
        if START in rows:
            data["posterior"].coords[START] = ("chain", "draw"), _dated(rows)[START].to_numpy()[None]
        return data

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

    def plot_trace(self, *, ax: Place = None) -> "Figure":
        """The temperature and the effective draws by generation; or a filter's effective particles over time."""
        return (plots.temperature_trace if "temperature" in self.trace else plots.filter_trace)(self.trace, ax)

    def plot_pairs(self, *, ax: Place = None) -> "Figure":
        """The posterior of each parameter, and of each pair."""
        draws = self.to_frame()
        return plots.pairs(draws, draws["weight"].to_numpy(), self._logarithmic(), ax)

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return self._sample.stored() if self._sample else {}

    def _heading(self) -> str:
        record, trace = self._record, self._tables["trace"]
        if "temperature" not in (last := trace.iloc[-1]):
            return (
                f"Particle filter of {record['model']}: {len(self._tables['draws']):,} particles for "
                f"{record['steps']:,} steps, of which at least {trace['effective'].min():.0f} were effective.\n"
                f"The effective number of their ancestors, on which their early past rests, is "
                f"{last['ancestors']:.0f}.\n"
                f"The log-likelihood is {self.log_likelihood:.2f}."
            )
        return (
            f"Posterior of {record['model']}: {last['effective']:.0f} effective draws at temperature "
            f"{last['temperature']:.3g}, from {self.runs:,} runs of {record['steps']:,} steps."
        )


def searched(fit: Calibration | Posterior) -> pd.DataFrame:
    """A posterior's draws, or the candidates of the second half of a search, with `weight` and dates as numbers."""
    if isinstance(fit, Posterior):
        return fit._tables["draws"]
    trace, best = fit._tables["trace"], fit._record["best"]
    late = trace[trace["generation"] > trace["generation"].max() / 2] if len(trace) else pd.DataFrame([best])
    return late[list(best)].assign(weight=1 / len(late))


def sampled(fit: Any) -> tuple[Sample, Mapping[str, Any]]:
    """A posterior's runs, and its record."""
    if not isinstance(fit, Posterior):
        raise TypeError(f"This takes the result of posterior or particle_filter, not {type(fit).__name__}.")
    if fit._sample is None:
        raise ValueError(
            "This posterior was saved by jaxepi 0.1.0, which kept no runs. Draw it again, with near= this one."
        )
    return fit._sample, fit._record


def seed_of(fit: Any) -> int:
    """The seed of a posterior's runs."""
    return sampled(fit)[1]["seed"]


def filtered_so_far(fit: Posterior) -> tuple[list[pd.DataFrame], list[Any]]:
    """A filter's trajectories and the rows of its trace; nothing for another posterior."""
    if "filtered" not in fit._tables:
        return [], []
    return [fit._tables["filtered"]], list(fit._tables["trace"].itertuples(index=False, name=None))


def conditioned_by(fit: Posterior, model: Model) -> Conditioned:
    """A posterior's runs, as a model makes them."""
    if not isinstance(model, Model):
        raise TypeError(f"This needs the Model that was fitted, not {type(model).__name__}.")
    if model not in fit._conditioned:
        fit._conditioned = {model: Conditioned(*sampled(fit), model, trusted=fit._is_fresh)}
    return fit._conditioned[model]


def restored_fit(manifest: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> Calibration | Posterior:
    """The calibration or posterior that was saved."""
    kind = Calibration if manifest["kind"] == "calibration" else Posterior
    return kind(manifest, {name: _undated(table) for name, table in tables.items()})


def _dated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{START: dates.from_days(table[START].to_numpy())}) if START in table else table.copy()


def _undated(table: pd.DataFrame) -> pd.DataFrame:
    return table.assign(**{START: dates.to_days(pd.DatetimeIndex(table[START]))}) if START in table else table
