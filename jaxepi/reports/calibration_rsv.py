"""The RSV model fitted to one season of RSV-NET, and its scenarios compared under the fit."""

import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

import jaxepi as je
from jaxepi import checks, plotting, readers
from jaxepi.reports import calibration_files, parts
from jaxepi.reports.rsv import AGES, CAVEAT, per_1000_doses

if TYPE_CHECKING:
    from matplotlib.figure import Figure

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

_RISKS = {group: f"hosp_risk_{group}" for group in GROUPS}
_PER = 100_000
_SCENARIO_DAYS = 365
_MISFIT = 0.12
"""The standard deviation of a weekly rate about the model's curve, as a share of the group's peak."""
_PEAK_ERROR = 0.3
"""In weeks. With this, the dates of the peaks count about as much towards the season's timing as all the weeks do."""
_OFF_SEASON = 0.05
"""The share of the peak that is added to a fitted rate to give its variance, since admissions never quite stop."""
_PEAK_INCIDENCE = 0.035
"""Roughly the share of a group infected in the peak week, which sets how noisy a run's weekly rate is."""

_METHOD = """\
The rate for 18-64 is 0.69 times that for 18-49 plus 0.31 times that for 50-64, their shares of the US population
(Mistry et al. 2021). Fitted rates are infections times a risk of admission for each group."""

_LIMITS = """\
What the model cannot capture. It makes one smooth wave, with no admissions before its start, none between seasons,
and no holidays. Its age groups peak within days of each other, but children usually lead older adults by weeks.
Admissions fix only the product of attack rate and risk, and the model starts with nobody immune, so the risks are
not clinical estimates. The start date absorbs the delay from infection to admission. The bands show how far the weeks
scatter about the fit, misfit included."""

_SCENARIO_CAVEATS = f"""\
The intervals include the parameters' uncertainty and chance in the simulated population. The baseline takes the
season as it was, with whatever uptake it had. Restrictions run from day 20 to 80 after the fitted start.
{textwrap.fill(CAVEAT, 117)}"""


def run(*, data: Path, season: str, out: Path, seed: int, budget: int = 2400, size: int = 20_000) -> None:
    """Fit transmission, the start of the season and the risks of admission; print the tables, and write the files.

    Args:
        data: RSV-NET's CSV export.
        season: such as "2023-24".
        out: the folder for `parameters.csv`, `fit.csv`, `season.csv`, `scenarios.csv`, the figures, and the saved
            calibration and posterior.
        seed: the seed.
        budget: the most runs to make, from 400 up.
        size: the people in a run.
    """
    budget = checks.whole_number("budget", budget, low=400)
    weekly = weekly_rates(data, season)
    calibration_files.prepare(out)
    model = je.models.rsv(size=size)
    problem: dict[str, Any] = {"model": model, "parameters": _parameters(), "start_date": _start(weekly), "seed": seed}
    # The best fit is held to the season's totals and peaks, and treats the groups alike. The posterior compares single
    # runs with the data, so it must allow for their noise, which is greatest in the smallest groups.
    exact = [*_targets(weekly, weekly_error=_MISFIT, total_error=0.005), _peak_target(weekly)]
    people = pd.Series(model.population["age"]).value_counts()
    noisy = _targets(weekly, weekly_error=np.sqrt(_MISFIT**2 + 1 / (_PEAK_INCIDENCE * people)), total_error=0.05)
    fit = je.calibrate(targets=exact, budget=budget // 2, fresh=budget // 7, replicates=2, candidates=12, **problem)
    draws = je.posterior(targets=noisy, budget=budget * 3 // 8, effective=50, near=fit, **problem)
    averted = _scenarios(model, draws, budget // 8 // len(model.scenarios), seed)

    fitted = _with_bands(fit.fitted.query("target == 'weekly'")[["group", "date", "observed", "fitted"]])
    summary = season_summary(fitted)
    print(f"RSV-NET {season}: admissions per 100,000, fitted with {size:,} people in a run.\n{_METHOD}")
    _show(
        "Parameters: the best fit, and the posterior's median and 90% interval",
        calibration_files.parameter_table(fit, draws),
    )
    _show(
        "The season, against fresh runs (weekly_error: the sum of the weeks' errors, as % of the total)",
        summary.round(1),
    )
    print("", *fit.notes, *(note for note in draws.notes if not note.startswith("Not reached")), "", _LIMITS, sep="\n")
    shown = ["scenario", "outcome", "averted", "averted_lower", "averted_upper", "percent", "per_1000_doses"]
    _show(
        f"Admissions per 100,000 people, against {averted['baseline'].iloc[0]:.1f} with no measures; 90% intervals",
        averted[shown].round(2),
    )
    print(_SCENARIO_CAVEATS)

    tables = {"fit": fitted, "season": summary, "scenarios": averted}
    figures = {"fit": _plot_fit(fitted, season), "scenarios": _plot_scenarios(averted)}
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


def _parameters() -> dict[str, Any]:
    from scipy import stats

    # Admissions say little about where infection happens, so the family's probability is held near its published value.
    low, high, spread = 0.025, 0.1, 0.01
    family = stats.truncnorm((low - 0.05) / spread, (high - 0.05) / spread, loc=0.05, scale=spread)
    return {"inf_prob_community": (0.004, 0.04), "inf_prob_family": family} | dict.fromkeys(
        _RISKS.values(), (1e-5, 0.5)
    )


def _start(weekly: pd.DataFrame) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The earliest and latest start: from five months to one before the peak, and no later than the data begin."""
    shares = weekly["value"] / weekly.groupby("group")["value"].transform("sum")
    peak = shares.groupby(weekly["date"]).sum().idxmax()
    return min(peak - pd.Timedelta(days=150), weekly["date"].min()), peak - pd.Timedelta(days=30)


def _admissions(observed: Any, **options: Any) -> je.Target:
    return je.Target("se_flow", observed, by="age", per=_PER, fraction=_RISKS, tolerance=0.05, **options)


def _targets(weekly: pd.DataFrame, *, weekly_error: float | pd.Series, total_error: float) -> list[je.Target]:
    """The weekly rates, with errors as shares of the peak; and their totals, which a fit to the weeks would miss."""
    rates = weekly.pivot(index="date", columns="group", values="value")[list(GROUPS)]
    totals = rates.interpolate(limit_direction="both").sum()
    season = (rates.index[0] - pd.Timedelta(days=6), rates.index[-1])
    return [
        _admissions(weekly, period="mmwr", sd=weekly_error * rates.max(), name="weekly"),
        _admissions(totals, at=season, sd=total_error * totals, name="season"),
    ]


def _peak_target(weekly: pd.DataFrame) -> je.Target:
    """The dates of the peaks. Real seasons are lopsided, so a fit to the weeks alone can peak weeks away from them."""
    rows = weekly.dropna()
    week = ((rows["date"] - rows["date"].min()).dt.days / 7).to_numpy()
    groups = np.array([rows["group"] == group for group in GROUPS], float)
    highest = groups * (rows["value"] == rows.groupby("group")["value"].transform("max")).to_numpy()
    peaks = highest @ week / highest.sum(axis=1)

    def loss(observed: np.ndarray, simulated: np.ndarray) -> float:
        # A mean that leans towards the highest weeks finds the top of a smooth wave, and moves smoothly with it.
        weights = simulated**3 + 1e-300
        return 0.5 * (((groups @ (weights * week) / (groups @ weights) - peaks) / _PEAK_ERROR) ** 2).sum()

    return _admissions(weekly, period="mmwr", loss=loss, name="peak")


def _with_bands(fitted: pd.DataFrame) -> pd.DataFrame:
    """90% bands from each group's scatter about its fit, with a variance that grows with the rate (quasi-Poisson).

    The spread of the runs would not do: it is that of a few hundred infants, and RSV-NET covers millions of people.
    """
    level = fitted["fitted"] + _OFF_SEASON * fitted.groupby("group")["fitted"].transform("max")
    dispersion = ((fitted["observed"] - fitted["fitted"]) ** 2 / level).groupby(fitted["group"]).transform("mean")
    half = 1.645 * np.sqrt(dispersion * level)
    return fitted.assign(lower=np.maximum(fitted["fitted"] - half, 0), upper=fitted["fitted"] + half)


def _scenarios(model: je.Model, draws: je.Posterior, replicates: int, seed: int) -> pd.DataFrame:
    """Admissions averted per 100,000 people, with a draw from the posterior in each replicate."""

    def admissions(sim: je.State) -> Any:
        risk = sim["age"].map({group: sim.params[name] for group, name in _RISKS.items()})
        return sim.sum(risk, ~sim.is_in("s")) * (_PER / model.population.size)

    def doses(sim: je.State) -> Any:
        return sim.count(sim["elderly_vax"] | sim["infant_proph"]) * (_PER / model.population.size)

    runs = je.simulate(
        model.replace(
            parameters=dict.fromkeys(_RISKS.values(), 0.0), outputs={"admissions": admissions, "doses": doses}
        ),
        steps=_SCENARIO_DAYS,
        replicates=replicates,
        scenarios=model.scenarios,
        draws=draws.to_frame().drop(columns="start_date"),
        outputs=["admissions", "doses"],
        seed=seed,
    )
    return per_1000_doses(runs.averted("admissions", doses="doses", interval="replicates", level=0.9))


def _show(title: str, table: pd.DataFrame) -> None:
    print(f"\n{title}\n{table.to_string(index=False, na_rep='-')}")


def _plot_fit(fitted: pd.DataFrame, season: str) -> "Figure":
    from matplotlib import dates

    figure, axes = plotting.grid(len(GROUPS))
    for ax, (group, weeks) in zip(axes, fitted.groupby("group", sort=False), strict=True):
        curves = weeks["date"], weeks["fitted"], weeks["lower"], weeks["upper"]
        plotting.band(ax, *curves, colour=plotting.COLOURS[0], label="fit, 90% band")
        ax.plot(weeks["date"], weeks["observed"], "o", color="black", markersize=3, label="RSV-NET")
        ax.set(title=f"{group} ({AGES[group]})", ylim=(0, None))
        ax.xaxis.set_major_locator(dates.MonthLocator(range(1, 13, 2)))
        ax.xaxis.set_major_formatter(dates.DateFormatter("%b"))
    axes[0].legend(frameon=False)
    figure.suptitle(f"Weekly RSV admissions per 100,000, {season}")
    return figure


def _plot_scenarios(averted: pd.DataFrame) -> "Figure":
    figure, (ax,) = plotting.grid(1)
    parts.intervals(ax, averted, "averted")
    ax.set_xlabel("admissions averted per 100,000 people, with 90% intervals")
    ax.set_title(f"Scenarios under the fit, against {averted['baseline'].iloc[0]:.0f} admissions per 100,000")
    return figure
