"""Write samples of the current stored format: python -m tests.stored.write_samples

Run it once for each new format version. The samples of a released version are never written again.
"""

from pathlib import Path

import pandas as pd

import jaxepi as je
from jaxepi.storage import FORMAT_VERSION
from tests.runs.small_models import epidemic

CALL = {
    "seed": 11,
    "replicates": 3,
    "params": {"death_rates": [0.004, 0.002]},
    "draws": pd.DataFrame({"rec_rate": [0.05, 0.1, 0.15]}),
    "scenarios": {"base": {}, "masks": {"inf_prob": {3: 0.1}}},
}

if __name__ == "__main__":
    folder = Path(__file__).with_name(f"v{FORMAT_VERSION}")
    recorded = {"histories": ["transmissions", "spells"], "people_at": [5], "by": "group", "batch_size": 4}
    runs = je.simulate(epidemic(), steps=5, out=folder / "streamed", **recorded, **CALL)
    runs.assign(prevalence=lambda r: r["i_num"] / r["num"]).save(folder / "results")
    je.simulate(epidemic(), steps=5, keep="statistics", out=folder / "statistics", **CALL)
    je.simulate(epidemic(), steps=100, checkpoint=True, **CALL).checkpoint.save(folder / "checkpoint")
    people = je.Population({"group": ["old", "young", "young"] * 20})
    formula = 'edges + nodematch("group") + concurrent'
    je.fit_network(people, formula, targets=[30, 20, 12], duration=5, refine=False).save(folder / "layer")
