"""The RSV model fitted to one season of RSV-NET, and its scenarios compared under the fit."""

import textwrap
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import stats

import jaxepi as je
from jaxepi import checks, plotting, readers
from jaxepi.plotting import Figure
from jaxepi.reports import calibration_files
from jaxepi.reports.calibration_shares import drawn_shares
from jaxepi.reports.rsv import AGES, CAVEAT, SCENARIOS, per_1000_doses

GROUPS = {
    "infant": {"<1": 1.0},
    "young": {"1-4": 1.0},
    "school": {"5-17": 1.0},
    "adult": {"18-49": 0.69, "50-64": 0.31},
    "elderly": {"65+": 1.0},
}
"""The RSV-NET rates that make up each of the model's groups, with their shares of its people.

The US has 142.0 million people aged 18-49 and 63.8 million aged 50-64 in the age distribution of Mistry et al. (2021;
mobs-lab/mixing-patterns, Apache-2.0), counting two fifths of those aged 15-19.
"""

_PER = 100_000
# The mean of the groups' rates is mostly that of infants. It is taken to be as precise as a count among this many
# people, with a further error of 10% a week.
_CATCHMENT, _DISPERSION = 1_000_000, 100
_EFFECTIVE = 110
_WANDER = 0.12  # the weekly standard deviation of log transmission in the community
_LEAD, _WEEKS_FITTED = 3, 35  # runs start this many weeks before the season, whose summer says little
_SETTINGS = {"hosp_risk_mean": stats.lognorm(0.7, scale=0.005), "background": stats.lognorm(0.8, scale=0.7)}
_TRANSMISSION = stats.truncnorm(-2.5, 10, loc=0.013, scale=0.004)
_FIRST_CASES = (0.002, 0.04)

_METHOD = """\
The rate for 18-64 is 0.69 times that for 18-49 plus 0.31 times that for 50-64, their shares of the US population
(Mistry et al. 2021). The posterior follows the mean of the groups' rates to the end of May, with transmission in the
community wandering from week to week. Each group's share of that mean is a smooth curve, which is fitted apart.
No prior depends on the season's data."""

_LIMITS = """\
What the model cannot capture. Its age groups peak within days of each other, so the curves of the shares stand for
whatever makes children lead older adults. Admissions fix only the product of attack rate and risk, and the model starts
with nobody immune, so the risks are not clinical estimates. There is no delay from infection to admission."""

_SCENARIO_CAVEATS = f"""\
Each scenario replays runs that followed the season, with its measures added. The baseline takes the season as it was,
with whatever uptake it had. Restrictions last for the 60 days around the peak.
{textwrap.fill(CAVEAT, 117)}"""


def run(*, data: Path, season: str, out: Path, seed: int, budget: int = 20_000, size: int = 2000) -> None:
    """Fit transmission and the risks of admission; print the tables, and write the files.

    Args:
        data: RSV-NET's export.
        season: such as "2023-24".
        out: the folder for `parameters.csv`, `fit.csv`, `season.csv`, `scenarios.csv`, the figures, and the saved
            calibration and posterior.
        seed: the seed.
        budget: the most runs to make, from 400 up.
        size: the people in a run.
    """
    budget = checks.whole_number("budget", budget, low=400)
    rates = weekly_rates(data, season).pivot(index="date", columns="group", values="value")[list(GROUPS)]
    calibration_files.prepare(out)
    model = je.models.rsv(size=size).replace(outputs={"doses": _doses})
    mean = rates.mean(axis=1, skipna=False)[:_WEEKS_FITTED]
    noise: dict[str, Any] = {"per": _PER, "population": _CATCHMENT, "dispersion": _DISPERSION}
    target = je.Target(
        "se_flow", mean, period="mmwr", fraction="hosp_risk_mean", background="background", name="mean", **noise
    )
    priors = {"inf_prob_community": _TRANSMISSION, "initial_prevalence": _FIRST_CASES, **_SETTINGS}
    options: dict[str, Any] = {"start_date": rates.index[0] - pd.Timedelta(days=7 * _LEAD + 6), "seed": seed}
    # One wave with constant transmission is shown for comparison. The posterior does not use it.
    fit = je.calibrate(model, target, priors, budget=max(budget // 80, 100), replicates=2, candidates=8, **options)
    priors["inf_prob_community"] = je.Wander(_TRANSMISSION, sd=_WANDER)
    replicates = max(budget // 100, 20)
    left = budget - fit.runs - replicates * (1 + len(model.scenarios))
    draws = je.posterior(model, target, priors, budget=left, effective=_EFFECTIVE, **options)

    given: dict[str, Any] = {"given": draws, "outputs": ["se_flow", "doses"], "by": "age", "seed": seed}
    given |= {"replicates": replicates, "steps": rates.index[-1]}
    fitted, risks = _admissions_of(je.simulate(model, **given), model, rates, np.random.default_rng(seed))
    peak = draws.fitted["date"][draws.fitted["fitted"].idxmax()]
    around = {"npi_start": peak - pd.Timedelta(days=30), "npi_end": peak + pd.Timedelta(days=30)}
    runs = je.simulate(model, scenarios=model.scenarios | {"npi": around}, **given)
    averted = _averted(runs, risks["median"] * _PER / size)

    risks = risks.rename(index="hosp_risk_{}".format)
    parameters = calibration_files.parameter_table(fit, pd.concat([draws.estimates, risks]))
    summary = season_summary(fitted)
    together = (fitted["fitted"] - fitted["observed"]).abs().sum() / fitted["observed"].sum()
    print(f"RSV-NET {season}: admissions per 100,000, fitted with {size:,} people in a run.\n{_METHOD}")
    print(f"The posterior has an effective sample size of {draws.trace['effective'].iloc[-1]:.0f}.")
    _show("Parameters: the best single wave, and the posterior's median and 90% credible interval", parameters)
    _show("The season (weekly_error: the sum of the weeks' errors, as % of the total)", summary.round(1))
    print(f"For the groups together, the weekly error is {together:.1%}.", "", *draws.notes, _LIMITS, sep="\n")
    shown = ["scenario", "outcome", "averted", "averted_lower", "averted_upper", "percent", "per_1000_doses"]
    _show(
        f"Admissions per 100,000 people, against {averted['baseline'].iloc[0]:.1f} with no measures; 90% intervals",
        averted[shown].round(2),
    )
    print(_SCENARIO_CAVEATS)

    tables = {"parameters": parameters, "fit": fitted, "season": summary, "scenarios": averted}
    figures = {
        "fit": (_plot_fit(fitted, draws), f"Weekly RSV admissions, {season}"),
        "scenarios": (_plot_scenarios(averted), f"RSV admissions averted, {season}"),
    }
    calibration_files.write(out, fit, draws, tables, figures)


def weekly_rates(data: Path, season: str) -> pd.DataFrame:
    """`date`, `group` and `value`: a season's rates in the model's groups. A gap in a part is a gap in its group."""
    ages = [age for shares in GROUPS.values() for age in shares]
    table = readers.rsvnet(data, season=season, age_groups=ages)
    # The reader gives the file's own labels, youngest first.
    wide = table.pivot(index="date", columns="group", values="value")[table["group"].unique()].set_axis(ages, axis=1)
    rates = pd.DataFrame(
        {group: sum(share * wide[age] for age, share in shares.items()) for group, shares in GROUPS.items()}
    )
    for group, values in rates.items():
        if not values.sum() > 0:
            raise ValueError(f"{data} has no admissions at ages {AGES[group]} in {season}. Choose another season.")
    return rates.melt(var_name="group", ignore_index=False).reset_index()


def season_summary(fitted: pd.DataFrame) -> pd.DataFrame:
    """By group: the season's total, the week of the peak, and the weekly misfit."""
    rows = []
    for group, weeks in fitted.groupby("group", sort=False):
        observed, fit = weeks["observed"], weeks["fitted"]
        peak = weeks["date"][fit.idxmax()]
        highest = weeks["date"][observed == observed.max()]  # rates are rounded, so several weeks may share the peak
        observed_peak = highest[(highest - peak).abs().idxmin()]
        rows.append(
            {
                "group": group,
                "ages": AGES[group],
                "observed": observed.sum(),
                "fitted": fit.sum(),
                "pct_diff": 100 * (fit.sum() / observed.sum() - 1),
                "observed_peak": observed_peak.date(),
                "fitted_peak": peak.date(),
                "weeks_late": (peak - observed_peak).days // 7,
                "peak_pct_diff": 100 * (fit.max() / observed.max() - 1),
                "weekly_error": 100 * (fit - observed).abs().sum() / observed.sum(),
            }
        )
    return pd.DataFrame(rows)


def _doses(sim: je.State) -> jax.Array:
    """Per 100,000 people."""
    return sim.mean(sim["elderly_vax"] | sim["infant_proph"]) * _PER


def _admissions_of(
    runs: je.Results, model: je.Model, rates: pd.DataFrame, rng: np.random.Generator
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The weeks' rates with their 90% prediction intervals; and by group, the risk of admission that they imply."""
    weekly = runs.weekly("se_flow").pivot(index="sim", columns="date", values="se_flow")[rates.index].to_numpy()
    risk, background = (runs.draws[[name]].to_numpy() for name in _SETTINGS)
    epidemic = risk * weekly * _PER / model.population.size
    counts = (epidemic + background) * _CATCHMENT / _PER
    seen = rng.negative_binomial(_DISPERSION, _DISPERSION / (_DISPERSION + counts)) * _PER / _CATCHMENT
    shares, seen_shares = (len(GROUPS) * x for x in drawn_shares(rates, len(weekly), rng))
    people, weeks, risks = pd.Series(model.population["age"]).value_counts(), [], {}
    for at, group in enumerate(GROUPS):
        lower, upper = np.quantile(seen * seen_shares[..., at], [0.05, 0.95], axis=0)
        fitted = ((epidemic + background) * shares[..., at]).mean(0)
        weeks.append(
            pd.DataFrame({"group": group, "observed": rates[group], "fitted": fitted, "lower": lower, "upper": upper})
        )
        infected = np.maximum(runs[f"se_flow_{group}"][0].sum(1), 1) / people[group]
        risks[group] = np.quantile((epidemic * shares[..., at]).sum(1) / _PER / infected, [0.5, 0.05, 0.95])
    table = pd.concat(weeks).dropna().reset_index()[["group", "date", "observed", "fitted", "lower", "upper"]]
    return table, pd.DataFrame.from_dict(risks, "index", columns=["median", "lower", "upper"])


def _averted(runs: je.Results, weights: pd.Series) -> pd.DataFrame:
    """Admissions averted per 100,000 people, from what one infection in each group adds to them."""
    runs = runs.assign(admissions=lambda r: sum(r[f"se_flow_{group}"] * x for group, x in weights.items()))
    return per_1000_doses(runs.averted("admissions", doses="doses", measure="total", interval="replicates", level=0.9))


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, na_rep='-')}")


def _plot_fit(fitted: pd.DataFrame, draws: je.Posterior) -> Figure:
    figure, axes = plotting.grid(len(GROUPS) + 1)
    for ax, (group, weeks) in zip(axes[:-1], fitted.groupby("group", sort=False), strict=True):
        plotting.band(ax, weeks["date"], weeks["fitted"], weeks["lower"], weeks["upper"], label="fitted")
        plotting.observed(ax, weeks["date"], weeks["observed"], "RSV-NET")
        ax.set(title=f"{group} ({AGES[group]})", ylabel="admissions per 100,000", ylim=(0, None))
    path = draws.smoothed.query("output == 'inf_prob_community'")
    plotting.band(axes[-1], path["date"], path["mean"], path["lower"], path["upper"], plotting.COLOURS[2])
    axes[-1].set(title="transmission in the community", ylabel="probability per contact", ylim=(0, None))
    for ax in axes:
        plotting.date_axis(ax.xaxis)
    plotting.finish(axes, None, "Lines are posterior means; bands are 90% intervals.")
    return figure


def _plot_scenarios(averted: pd.DataFrame) -> Figure:
    figure, (ax,) = plotting.grid(1)
    names = [SCENARIOS[name] for name in averted["scenario"]]
    plotting.bars(ax, names, averted["averted"], (averted["averted_lower"], averted["averted_upper"]))
    ax.set_xlabel(f"per 100,000 people, against {averted['baseline'].iloc[0]:.0f} with no measures")
    plotting.caption(figure, "Bars are means of runs under the fit; lines hold the middle 90%.")
    return figure
