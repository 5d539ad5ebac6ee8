"""Write samples of the current stored format: python -m tests.calibration.write_samples

Run it once for each new format version. The samples of a released version are never written again.
"""

from pathlib import Path

import optax
import pandas as pd

import jaxepi as je
from jaxepi.storage import FORMAT_VERSION

if __name__ == "__main__":
    folder = Path(__file__).parents[1] / "stored" / f"v{FORMAT_VERSION}"
    layer = je.fit_network(je.Population(size=100), "edges", targets=[200], duration=1)
    cases = pd.Series([5, 14, 9], pd.date_range("2024-01-13", periods=3, freq="7D"))
    problem = {
        "model": je.models.sir(layer, inf_prob=0.1, rec_rate=0.1, infected=5),
        "targets": [je.Target("si_flow", cases, period="mmwr", fraction="reported"), je.Target("r_num", 99, at=10)],
        "parameters": {"inf_prob": (0.01, 0.15), "reported": (0.1, 0.9)},
        "start_date": ("2024-01-01", "2024-01-10"),
        "params": {"rec_rate": 0.2},
        "seed": 11,
    }
    search = {"budget": 60, "replicates": 1, "candidates": 8, "optimiser": optax.adam(0.05)}
    je.calibrate(**problem, **search, checkpoint=folder / "search").save(folder / "calibration")
    je.posterior(**problem, budget=100).save(folder / "posterior")
