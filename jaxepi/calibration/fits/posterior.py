"""What `posterior` and `particle_filter` give back."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, machine
from jaxepi.calibration.fits import errors, plots, predictive
from jaxepi.calibration.fits.conditioning import Conditioned
from jaxepi.calibration.fits.results import RECORDED, Calibration, Fit, of_model, shown, with_dates, with_days
from jaxepi.calibration.observation.data import TargetData
from jaxepi.calibration.observation.targets import Target
from jaxepi.calibration.priors import START
from jaxepi.calibration.problem import listed
from jaxepi.calibration.samplers.sample import Sample, effective_size, resample
from jaxepi.engine.model import Model
from jaxepi.plotting import Figure, Place
from jaxepi.storage import Manifest, Stored, Tables

_ENDS = {"median": 0.5, "lower": plots.BAND[0], "upper": plots.BAND[1]}


class Posterior(Fit):
    """Weighted runs that match the data, with their parameters. Print it for a summary, or give it to `simulate`.

    From `posterior`, its `trace` has the `method`, `runs`, `temperature` and `effective` number of draws after each
    generation. From `particle_filter`, it has the `effective` number of particles, and of their first `ancestors`, at
    each `time`.
    """

    _kind = "posterior"
    _keys = RECORDED
    _table_names = ("targets", "fitted", "trace", "draws")
    _record: dict[str, Any]
    _tables: dict[str, pd.DataFrame]

    def __init__(
        self,
        record: Manifest,
        tables: Tables,
        sample: Sample | None = None,
        targets: Sequence[TargetData] | None = None,
    ) -> None:
        super().__init__(record, tables)
        self._sample, self._targets = sample, targets
        if sample is None and "conditions" in record:
            self._sample = Sample.restored(tables, record["steps"], record["conditions"]["temperature"])
        self._conditioned: dict[Model, Conditioned] = {}

    def __reduce__(self) -> tuple[type["Posterior"], Stored]:
        return Posterior, (self._record, self._tables | self._more_tables())

    @property
    def log_likelihood(self) -> float:
        """The log marginal likelihood, or evidence: of the probability of the data, averaged over the priors."""
        return self._log_likelihood()[0]

    @property
    def log_likelihood_error(self) -> float:
        """Its Monte Carlo standard error."""
        return self._log_likelihood()[1]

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
    def forecast(
        self,
        model: Model,
        periods: int = 4,
        *,
        replicates: int = 1000,
        seed: int = 0,
        quantiles: Sequence[float] | None = None,
        fraction: float | None = None,
    ) -> pd.DataFrame:
        """What would be observed next of each target that is a series.

        Args:
            model: the one that was fitted.
            periods: how many more values, such as weeks. They have the settings of the last, but not the lower
                `fraction` or `dispersion`, or the higher `sd`, of last values that are still incomplete.
            replicates: how many of the runs to carry on.
            seed: the seed.
            quantiles: levels between 0 and 1, to give in place of the runs.
            fraction: the share of the output that will be observed, in place of the target's.

        Returns:
            By `target`, `group`, `date` or `time`, and `sim`: the run's `expected` value, and a `value` with the noise
            of observation. With `quantiles`, by `quantile`: its `value`, and the Monte Carlo standard `error` of that.
            `Forecast` takes either, for scores, a plot and a hub's files.
        """
        periods, seed = checks.whole_number("periods", periods, 1), checks.seed(seed)
        replicates = checks.whole_number("replicates", replicates, 1)
        levels = None if quantiles is None else np.atleast_1d(quantiles).tolist()
        if levels is not None and not (levels and all(isinstance(x, float) and 0 < x < 1 for x in levels)):
            raise ValueError(f"quantiles are levels between 0 and 1, such as [0.05, 0.5, 0.95], not {quantiles!r}.")
        return conditioned_by(self, model).forecast(periods, replicates, seed, levels, fraction)

    @machine.own_settings()
    def check(
        self, model: Model, held_out: Target | Sequence[Target] | None = None, *, runs: int = 1000, seed: int = 0
    ) -> predictive.Check:
        """The posterior predictive check: the data against new epidemics with parameters from the posterior.

        Those epidemics are not conditioned on the data, as the posterior's own runs are, so they can miss them.

        Args:
            model: the one that was fitted.
            held_out: targets that were not fitted, to check those instead, against the posterior's own runs carried on.
            runs: how many draws to take.
            seed: the seed.
        """
        runs, seed = checks.whole_number("runs", runs, predictive.LEAST_RUNS), checks.seed(seed)
        return conditioned_by(self, model).check(None if held_out is None else listed(held_out), runs, seed)

    def to_arviz(self, draws: int | None = None) -> Any:
        """The parameters as one chain of equally weighted draws, for ArviZ. It needs the extra `arviz`.

        By default there are as many `draws` as are effective. More would repeat, and mislead ArviZ's diagnostics.
        ArviZ cannot summarise dates, so a fitted `start_date` is a coordinate of the draws, and the variable is
        `start_days_since_1970`.
        """
        arviz, table, rng = checks.optional("arviz", "to_arviz"), self._tables["draws"], np.random.default_rng(0)
        effective = effective_size(table["weight"].to_numpy(), self._families())
        count = max(round(effective), 4) if draws is None else checks.whole_number("draws", draws, 1)
        rows = table.iloc[rng.permutation(resample(rng, table["weight"].to_numpy(), count))].drop(columns="weight")
        chain = {name: column.to_numpy()[None] for name, column in rows.items()}
        if START in chain:
            chain["start_days_since_1970"] = chain.pop(START)
        data = arviz.from_dict(chain if arviz.__version__.startswith("0.") else {"posterior": chain})
        if START in rows:
            data["posterior"].coords[START] = ("chain", "draw"), with_dates(rows)[START].to_numpy()[None]
        return data

    @property
    def draws(self) -> pd.DataFrame:
        """The model's parameters that were fitted or fixed, and `weight`, for `simulate(model, draws=...)`."""
        draws = self._tables["draws"]
        fixed = {name: [np.asarray(value)[()]] * len(draws) for name, value in self._record["params"].items()}
        return draws[of_model(self._record)].assign(**fixed, weight=draws["weight"])

    def to_frame(self) -> pd.DataFrame:
        """One row a draw: every free parameter, those of observation included, and `weight`, which sums to 1."""
        return with_dates(self._tables["draws"])

    @property
    def estimates(self) -> pd.DataFrame:
        """By free parameter: its `median`, its 90% credible interval from `lower` to `upper`, and its `prior`."""
        about = self._record["parameters"]
        rows = {name: (*shown(name, ends), about[name]["prior"]) for name, (ends, _) in self._quantiles().items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=[*_ENDS, "prior"]).rename_axis("parameter")

    @property
    def errors(self) -> pd.DataFrame:
        """The Monte Carlo standard errors of `estimates`, by which another seed would differ. A date's are in days."""
        rows = {name: spread for name, (_, spread) in self._quantiles().items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=list(_ENDS)).rename_axis("parameter")

    def plot_trace(self, *, ax: Place = None) -> Figure:
        """The temperature and the effective draws by generation; or a filter's effective particles over time."""
        return (plots.temperature_trace if "temperature" in self.trace else plots.filter_trace)(self.trace, ax)

    def plot_pairs(self, *, ax: Place = None) -> Figure:
        """The posterior of each parameter against its prior, and of each pair."""
        return plots.pairs(self.to_frame(), self._record["parameters"], ax)

    def _families(self) -> np.ndarray:
        return self._sample.family if self._sample else np.arange(len(self._tables["draws"]))

    def _quantiles(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        draws, levels = self._tables["draws"], list(_ENDS.values())
        weight, family = draws["weight"].to_numpy(), self._families()
        return {
            name: errors.quantiles(draws[name].to_numpy(), weight, family, levels)
            for name in self._record["parameters"]
        }

    def _log_likelihood(self) -> list[float]:
        sample = sampled(self)[0]
        return self._record.get("log_likelihood") or [sample.log_likelihood, errors.of_log_likelihood(sample)]

    def _summary(self) -> pd.DataFrame:
        table = self.estimates
        table.insert(3, "mc_error", self.errors.max(axis=1).map("{:.2g}".format))
        return table

    def _more_tables(self) -> dict[str, pd.DataFrame]:
        return self._sample.stored() if self._sample else {}

    def _heading(self) -> str:
        record, trace = self._record, self._tables["trace"]
        if "temperature" not in (last := trace.iloc[-1]):
            lines = [
                f"Particle filter of {record['model']}: {len(self._tables['draws']):,} particles for "
                f"{record['steps']:,} steps, with an effective sample size of at least {trace['effective'].min():.0f}.",
                f"That of their first ancestors, on which their early past rests, is {last['ancestors']:.0f}.",
            ]
        else:
            lines = [
                f"Posterior of {record['model']}: effective sample size {last['effective']:.0f} at temperature "
                f"{last['temperature']:.3g}, from {self.runs:,} runs of {record['steps']:,} steps."
            ]
        if self._sample and self._sample.temperature == 1:
            what = "log marginal likelihood" if record["parameters"] else "log-likelihood"
            lines.append(
                f"The {what} is {self.log_likelihood:.2f}, with a Monte Carlo error of {self.log_likelihood_error:.2f}."
            )
        if record["parameters"]:
            lines.append(
                "Below are medians and 90% credible intervals, with the largest Monte Carlo error of the three."
            )
        return "\n".join(lines)


def searched(fit: Calibration | Posterior) -> pd.DataFrame:
    """A posterior's draws, or the candidates of the second half of a search, with `weight` and dates as numbers."""
    if isinstance(fit, Posterior):
        return fit._tables["draws"]
    trace, best = fit._tables["trace"], fit._record["best"]
    late = trace[trace["generation"] > trace["generation"].max() / 2] if len(trace) else pd.DataFrame([best])
    return late[list(best)].assign(weight=1 / len(late))


def sampled(fit: object) -> tuple[Sample, Manifest]:
    """A posterior's runs, and its record."""
    if not isinstance(fit, Posterior):
        raise TypeError(f"This takes the result of posterior or particle_filter, not {type(fit).__name__}.")
    if fit._sample is None:
        raise ValueError(
            "This posterior was saved by jaxepi 0.1.0, which kept no runs. Draw it again, with near= this one."
        )
    return fit._sample, fit._record


def conditioned_by(fit: Posterior, model: Model) -> Conditioned:
    """A posterior's runs, as a model makes them."""
    if not isinstance(model, Model):
        raise TypeError(f"This needs the Model that was fitted, not {type(model).__name__}.")
    if model not in fit._conditioned:
        fit._conditioned = {model: Conditioned(*sampled(fit), model, fit._targets)}
    return fit._conditioned[model]


def restored_fit(manifest: Manifest, tables: Tables) -> Calibration | Posterior:
    """The calibration or posterior that was saved."""
    kind = Calibration if manifest["kind"] == "calibration" else Posterior
    return kind(manifest, {name: with_days(table) for name, table in tables.items()})
