"""Do the posterior's 90% intervals cover the truth 90% of the time?

Each data set is one epidemic on daily contacts, with parameters drawn from the prior, of which a fraction of each
week's infections is reported with negative binomial noise, above a background of other illness.
There are six unknowns. People can be infected again, so every week of a long series counts.
With parameters from the prior, an exact posterior covers at exactly its nominal rate, so the counts are binomial. No
data set is left out, not even an epidemic that died out.

    python experiments/coverage_study.py [--weeks 20] [--data-sets 60] [--budget 10000]
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import jaxepi as je

PEOPLE = 200
PRIORS = {
    "inf_prob": stats.uniform(0.05, 0.15),
    "rec_rate": stats.uniform(0.05, 0.15),
    "imported": stats.uniform(0.001, 0.009),
    "reported": stats.uniform(0.2, 0.6),
    "background": stats.uniform(0, 10),
    "dispersion": stats.uniform(10, 80),
}
BOUNDS = {name: prior.support() for name, prior in PRIORS.items()}
SURVEY_DAY, SURVEYED = 21, 100


def targets_from(model: je.Model, weeks: int, truth: dict[str, float], rng: np.random.Generator) -> list[je.Target]:
    """Weekly reported cases, and a survey of who is infected, from one run."""
    params = {name: truth[name] for name in model.parameters}
    run = je.simulate(model, steps=7 * weeks, params=params, seed=int(rng.integers(2**31)))
    mean = truth["background"] + truth["reported"] * run["si_flow"][0, 0].reshape(weeks, 7).sum(axis=1)
    cases = rng.negative_binomial(truth["dispersion"], truth["dispersion"] / (truth["dispersion"] + mean))
    named = {"fraction": "reported", "background": "background", "dispersion": "dispersion"}
    infected = rng.binomial(SURVEYED, run["i_num"][0, 0, SURVEY_DAY - 1] / PEOPLE)
    return [
        je.Target("si_flow", pd.Series(cases, 7 * np.arange(1, weeks + 1)), period=7, **named),
        je.Target("i_num", infected, at=SURVEY_DAY, observation="binomial", population=SURVEYED),
    ]


def study(weeks: int, data_sets: int, budget: int, seed: int) -> pd.DataFrame:
    """One row for each data set and parameter."""
    people = je.Population(size=PEOPLE)
    model = je.Model(
        people,
        layers={"day": je.fit_network(people, "edges", targets=[1.5 * PEOPLE], duration=1)},
        states=["s", "i"],
        parameters={"inf_prob": 0.1, "rec_rate": 0.1, "imported": 0.005},
        initial=[je.first_cases("i", count=10)],
        processes=[
            je.resimulate(),
            je.transmission("s", "i", infectious="i", inf_prob="inf_prob"),
            je.progression(je.Transition("i", "s", "rec_rate"), je.Transition("s", "i", "imported"), from_start=True),
        ],
    )
    rng = np.random.default_rng(seed)
    tables = []
    for number in range(data_sets):
        truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
        result = je.posterior(model, targets_from(model, weeks, truth, rng), BOUNDS, budget=budget, seed=number)
        draws, last = result.to_frame(), result.trace.iloc[-1]
        below = {name: draws["weight"][draws[name] < value].sum() for name, value in truth.items()}
        table = result.estimates.assign(truth=truth, below=below)
        tables.append(
            table.assign(data_set=number, met=not result.missed, **last[["method", "temperature", "effective"]])
        )
    return pd.concat(tables).reset_index()


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """By parameter: coverage, and the width of the intervals against the prior's."""
    prior_width = rows["parameter"].map({name: np.ptp(prior.interval(0.9)) for name, prior in PRIORS.items()})
    columns = {
        "covered_90": rows["truth"].between(rows["lower"], rows["upper"]),
        "covered_50": rows["below"].between(0.25, 0.75),
        "width_of_prior": (rows["upper"] - rows["lower"]) / prior_width,
    }
    table = pd.DataFrame(columns)
    return pd.concat([table.groupby(rows["parameter"]).mean(), table.mean().to_frame("all").T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--weeks", type=int, default=20)
    parser.add_argument("--data-sets", type=int, default=60)
    parser.add_argument("--budget", type=int, default=10_000, help="the most runs for each posterior")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rows = study(options.weeks, options.data_sets, options.budget, options.seed)
    print(summarise(rows).round(3).to_string())
    low, high = stats.binom(options.data_sets, 0.9).interval(0.95)
    print(
        f"\nOver {options.data_sets} data sets, chance alone puts an exact 90% interval's coverage between "
        f"{low / options.data_sets:.2f} and {high / options.data_sets:.2f}, 19 times in 20."
    )
    ends = rows.groupby("data_set").first()
    print(
        f"{(ends['temperature'] == 1).sum()} reached temperature 1, {(ends['method'] == 'filter').sum()} by the filter."
    )
    print(f"{ends['met'].sum()} met every target.")
    print(f"Effective draws: median {ends['effective'].median():.0f}, least {ends['effective'].min():.0f}.")


if __name__ == "__main__":
    main()
