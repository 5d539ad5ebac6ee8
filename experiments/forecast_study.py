"""Forecast a season of admissions, week by week, as `jaxepi forecast` does, and score it.

    python experiments/forecast_study.py flu time-series.parquet --out model-output

The file is the target data of CDC's FluSight (cdcepi/FluSight-forecast-hub) or RSV Forecast Hub
(CDCgov/rsv-forecast-hub). By default every location in it is forecast, on the 28 Saturdays from late November of the
season on which the method was developed. FluSight had no round on 2025-01-25.
"""

import argparse

import pandas as pd

import jaxepi as je
from jaxepi.reports import forecast_flu, forecast_hub, forecast_rsv

DISEASES = {"flu": (forecast_flu, "2024-11-23"), "rsv": (forecast_rsv, "2025-11-22")}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("disease", choices=DISEASES)
    parser.add_argument("data")
    parser.add_argument("--out", default="model-output")
    parser.add_argument("--location", action="append")
    parser.add_argument("--first", help="the first reference date")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    disease, first = DISEASES[arguments.disease]
    releases = je.readers.releases(arguments.data, location=arguments.location, target=disease.TARGET)
    dates = pd.date_range(arguments.first or first, periods=28, freq="7D")
    if arguments.disease == "flu":
        dates = dates.drop("2025-01-25", errors="ignore")
    forecast = je.backtest(forecast_hub.Forecaster(disease, seed=arguments.seed), releases, dates)
    forecast.to_hub(arguments.out, f"jaxepi-{arguments.disease}", overwrite=True)
    print(forecast.score("location").round(2), forecast.score("horizon").round(2), forecast.score().round(2), sep="\n")
