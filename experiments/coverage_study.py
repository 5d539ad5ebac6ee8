"""Do the posterior's 90% intervals cover the truth 90% of the time, and does the search recover it?

Each data set is one SIR epidemic on daily contacts, with parameters drawn from the prior, of which a fraction of
each week's infections is reported with Poisson noise. With parameters from the prior, an exact posterior covers at
exactly its nominal rate, so the counts are binomial. No data set is left out, not even an epidemic that died out.

    python experiments/coverage_study.py [--data-sets 60] [--budget 6000]
"""

import argparse

import numpy as np
import pandas as pd
from scipy import stats

import jaxepi as je

PEOPLE, WEEKS = 300, 6
PRIORS = {
    "inf_prob": stats.uniform(0.05, 0.15),
    "rec_rate": stats.uniform(0.05, 0.15),
    "reported": stats.uniform(0.2, 0.6),
}
BOUNDS = {name: prior.support() for name, prior in PRIORS.items()}
SURVEY_DAY, SURVEYED = 21, 100


def targets_from(model: je.Model, truth: dict[str, float], rng: np.random.Generator) -> list[je.Target]:
    """Weekly reported cases, and a survey of who has recovered, from one run."""
    params = {name: truth[name] for name in ("inf_prob", "rec_rate")}
    run = je.simulate(model, steps=7 * WEEKS, params=params, seed=int(rng.integers(2**31)))
    cases = rng.poisson(truth["reported"] * run["si_flow"][0, 0].reshape(WEEKS, 7).sum(axis=1))
    recovered = rng.binomial(SURVEYED, run["r_num"][0, 0, SURVEY_DAY - 1] / PEOPLE)
    return [
        je.Target("si_flow", pd.Series(cases, 7 * np.arange(1, WEEKS + 1)), period=7, fraction="reported"),
        je.Target("r_num", recovered, at=SURVEY_DAY, observation="binomial", population=SURVEYED),
    ]


def study(data_sets: int, budget: int, seed: int) -> pd.DataFrame:
    """One row for each data set and parameter."""
    layer = je.fit_network(je.Population(size=PEOPLE), "edges", targets=[1.5 * PEOPLE], duration=1)
    model = je.models.sir(layer, inf_prob=0.1, rec_rate=0.1, infected=10)
    rng = np.random.default_rng(seed)
    tables = []
    for number in range(data_sets):
        truth = {name: prior.rvs(random_state=rng) for name, prior in PRIORS.items()}
        targets = targets_from(model, truth, rng)
        fit = je.calibrate(model, targets, BOUNDS, budget=max(budget // 4, 400), replicates=4, seed=number)
        result = je.posterior(model, targets, BOUNDS, budget=budget, seed=number)
        draws = result.to_frame()
        below = {name: draws["weight"][draws[name] < value].sum() for name, value in truth.items()}
        table = result.estimates.assign(truth=truth, best=fit.estimates["value"], below=below)
        tables.append(table.assign(data_set=number, temperature=result.trace["temperature"].iloc[-1]))
    return pd.concat(tables).reset_index()


def summarise(rows: pd.DataFrame) -> pd.DataFrame:
    """By parameter: coverage, the width of the intervals against the prior's, and the error of the search."""
    prior_width = rows["parameter"].map({name: np.ptp(prior.interval(0.9)) for name, prior in PRIORS.items()})
    columns = {
        "covered_90": rows["truth"].between(rows["lower"], rows["upper"]),
        "covered_50": rows["below"].between(0.25, 0.75),
        "width_of_prior": (rows["upper"] - rows["lower"]) / prior_width,
        "search_error": (rows["best"] / rows["truth"] - 1).abs(),
    }
    table = pd.DataFrame(columns)
    return pd.concat([table.groupby(rows["parameter"]).mean(), table.mean().to_frame("all").T])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--data-sets", type=int, default=60)
    parser.add_argument("--budget", type=int, default=6000, help="the most runs for each posterior")
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    rows = study(options.data_sets, options.budget, options.seed)
    print(summarise(rows).round(3).to_string())
    low, high = stats.binom(options.data_sets, 0.9).interval(0.95)
    print(
        f"\nOver {options.data_sets} data sets, chance alone puts an exact 90% interval's coverage between "
        f"{low / options.data_sets:.2f} and {high / options.data_sets:.2f}, 19 times in 20."
    )
    temperature = rows.groupby("data_set")["temperature"].first()
    print(f"{(temperature == 1).sum()} posteriors reached temperature 1; the highest ended at {temperature.max():.2f}.")


if __name__ == "__main__":
    main()
