"""Influenza in an English boarding school in 1978: a small calibration that needs no download."""

from pathlib import Path
from typing import Any

import pandas as pd

import jaxepi as je
from jaxepi import checks
from jaxepi.reports import calibration_files

BOYS = 763
IN_BED = pd.Series([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4], pd.date_range("1978-01-22", periods=14))
"""From the BMJ, 1978, by way of the Turing-Workshop repository (CC BY-SA 4.0)."""

_CONTACTS = 10
_FIRST_CASES = 3

_LIMITS = f"""
The model is an SIR in which each boy meets {_CONTACTS} others at random each day, and is in bed exactly while he is
infectious. The counts fix the product of contacts and inf_prob, not either alone. Stays in bed are geometric in the
model, so its epidemic tails off more slowly than the real one; the dispersion absorbs that misfit."""


def run(*, out: Path, seed: int, budget: int = 12_000) -> None:
    """Fit an SIR model to the boys in bed each day; print the fit, and write its tables and figures.

    Args:
        out: the folder for `parameters.csv`, `fit.csv`, the figures, and the saved calibration and posterior.
        seed: the seed.
        budget: the most runs to make, from 1,000 up.
    """
    budget = checks.whole_number("budget", budget, low=1000)
    calibration_files.prepare(out)
    layer = je.fit_network(je.Population(size=BOYS), "edges", targets=[BOYS * _CONTACTS / 2], duration=1)
    problem: dict[str, Any] = {
        "model": je.models.sir(layer, inf_prob=0.3, rec_rate=0.4, infected=_FIRST_CASES),
        "targets": je.Target("i_num", IN_BED, dispersion="dispersion", name="in_bed"),
        "priors": {"inf_prob": (0.05, 0.9), "rec_rate": (0.1, 0.8), "dispersion": (1, 300)},
        "start_date": ("1978-01-17", "1978-01-25"),
        "seed": seed,
    }
    fit = je.calibrate(**problem, budget=budget // 4, replicates=4, candidates=12)
    draws = je.posterior(**problem, budget=budget - fit.runs, near=fit)
    print(fit, draws, sep="\n\n")
    print(_LIMITS)

    figure = fit.plot()
    figure.axes[0].set(title="", ylabel=f"boys in bed, of {BOYS}")
    tables = {
        "parameters": calibration_files.parameter_table(fit, draws.estimates),
        "fit": fit.fitted.drop(columns="target"),
    }
    calibration_files.write(out, fit, draws, tables, {"fit": (figure, "Influenza in a boarding school, 1978")})
