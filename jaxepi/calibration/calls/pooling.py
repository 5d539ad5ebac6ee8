"""Several posteriors together: seeds pooled, and models compared."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from jaxepi import checks, machine
from jaxepi.calibration.driver import differences
from jaxepi.calibration.fits.assessment import MOST_FRESH
from jaxepi.calibration.fits.conditioning import stream_seed
from jaxepi.calibration.fits.posterior import Posterior, conditioned_by, sampled
from jaxepi.calibration.fits.summaries import finished, with_series
from jaxepi.calibration.priors import START
from jaxepi.calibration.samplers.adaptive import Generation
from jaxepi.calibration.samplers.sample import pooled
from jaxepi.engine.model import Model

_FAR_APART = 4  # standard errors
_OWN_COLUMNS = ("log_likelihood", "error", "log_bayes_factor", "probability", "effective", "missed")


@machine.own_settings()
def pool_posteriors(model: Model, posteriors: Sequence[Posterior]) -> Posterior:
    """One posterior from several of the same problem with different seeds, each counting by its precision.

    A note says if they differ by more than their Monte Carlo errors allow, as when one has missed a mode.

    Examples:
        >>> model = je.models.si_vital(size=100)
        >>> problem = model, je.Target("i_num", 20, at=20), {"inf_prob": (0.01, 0.5)}
        >>> pooled = je.pool_posteriors(model, [je.posterior(*problem, budget=500, seed=seed) for seed in (1, 2)])
    """
    if isinstance(posteriors, Posterior) or len(posteriors := list(posteriors)) < 2:
        raise ValueError("pool_posteriors takes a list of two posteriors or more.")
    samples, records = zip(*map(sampled, posteriors), strict=True)
    for sample, record in zip(samples[1:], records[1:], strict=True):
        differing = differences(records[0]["conditions"]["identity"], record["conditions"]["identity"])
        if differing := differing + ["temperature"] * (sample.temperature != samples[0].temperature):
            raise ValueError(f"Posteriors that differ in their {', '.join(differing)} cannot be pooled.")
        if stream_seed(record) != stream_seed(records[0]):
            raise ValueError("One of these was drawn by an earlier version. Draw it again, with near= itself.")
    firsts = np.concatenate([np.unique(each.lineage.numbers[:, 0]) for each in samples])
    if len(np.unique(firsts)) < len(firsts):
        raise ValueError("These posteriors share some of their runs. Give each its own seed=, and its own start=.")
    conditioned, rng = [conditioned_by(each, model) for each in posteriors], np.random.default_rng(records[0]["seed"])
    conditioned[0].require_unedited()
    logs, errors = np.array([(each.log_likelihood, each.log_likelihood_error) for each in posteriors]).T
    shares = 1 / errors**2 if np.isfinite(errors).all() else np.ones(len(errors))
    sample, shares = pooled([each.sample for each in conditioned], shares), shares / shares.sum()
    problem = conditioned[0].observed(conditioned[0].targets, sample.time, MOST_FRESH)
    runs, sizes = np.cumsum([each.runs for each in posteriors]), np.cumsum([each.effective for each in samples])
    trace = [
        Generation(k + 1, "pool", runs[k], sample.temperature, x) for k, x in enumerate([*sizes[:-1], sample.effective])
    ]
    record = {**records[0], "runs": int(runs[-1]) + MOST_FRESH * sample.replicates}
    record["log_likelihood"] = [special.logsumexp(logs, b=shares), np.sqrt(((shares * errors) ** 2).sum())]
    notes = [
        f"The seeds disagree on {name} by more than their Monte Carlo errors allow. Give each a larger budget."
        for name, (values, spread) in _estimates(posteriors).items()
        if (np.abs(values - values[:, None]) > _FAR_APART * np.hypot(spread, spread[:, None])).any()
    ]
    shown = with_series(problem, sample.resampled(rng, MOST_FRESH), rng)
    return finished(problem, record, sample, shown, notes, trace=pd.DataFrame(trace))


def compare_posteriors(posteriors: Mapping[str, Posterior]) -> pd.DataFrame:
    """A row for each of several posteriors of the same data: other models, other priors, or other seeds.

    Returns:
        By name: the `log_likelihood` (the log marginal likelihood, or evidence) and its Monte Carlo `error`; the
        `log_bayes_factor` against the best; the `probability`, if all were equally likely beforehand; the `effective`
        sample size; the targets `missed`; and each parameter's median, with its error in `<parameter>_error`.
        The median of a parameter that has the name of one of the other columns is in `<parameter>_median`.

    Examples:
        >>> model, seen = je.models.si_vital(size=100), je.Target("i_num", 20, at=20)
        >>> priors = {"slow": {"inf_prob": (0.01, 0.1)}, "fast": {"inf_prob": (0.1, 0.5)}}
        >>> fits = {name: je.posterior(model, seen, each, budget=500) for name, each in priors.items()}
        >>> table = je.compare_posteriors(fits)
    """
    if not isinstance(posteriors, Mapping) or not posteriors:
        raise TypeError("compare_posteriors takes posteriors by name, as in {'seasonal': first, 'constant': second}.")
    rows, data = dict[str, dict[str, object]](), []
    for name, fit in posteriors.items():
        sample, record = sampled(fit)
        if sample.temperature != 1 or not all(each["observation"] for each in record["conditions"]["targets"]):
            raise ValueError(f"{name!r} has no marginal likelihood, which needs observation models and temperature 1.")
        data.append(np.sort(fit.fitted["observed"]))
        if not np.array_equal(data[0], data[-1]):
            raise ValueError(f"{checks.listing([next(iter(posteriors)), name])} were fitted to different data.")
        rows[name] = {"log_likelihood": fit.log_likelihood, "error": fit.log_likelihood_error}
        rows[name] |= {"effective": sample.effective, "missed": ", ".join(fit.missed)}
        for parameter, median in fit.estimates["median"].items():
            rows[name] |= {
                parameter + "_median" * (parameter in _OWN_COLUMNS): median,
                f"{parameter}_error": fit.errors["median"][parameter],
            }
    table = pd.DataFrame.from_dict(rows, orient="index")
    table.insert(2, "log_bayes_factor", table["log_likelihood"] - table["log_likelihood"].max())
    table.insert(3, "probability", special.softmax(table["log_likelihood"].to_numpy()))
    return table


def _estimates(posteriors: Sequence[Posterior]) -> dict[str, np.ndarray]:
    """The (2, posteriors) values and errors of the log marginal likelihood and of each median."""
    found = {"the log marginal likelihood": [(each.log_likelihood, each.log_likelihood_error) for each in posteriors]}
    for each in posteriors:
        for name, median in each.estimates["median"].items():
            value = median.timestamp() / 86_400 if name == START else median
            found.setdefault(name, []).append((value, each.errors["median"][name]))
    return {name: np.transpose(pairs) for name, pairs in found.items()}
