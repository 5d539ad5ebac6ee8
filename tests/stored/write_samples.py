"""Write samples of the current stored format: python -m tests.stored.write_samples

Run it once for each new format version. The samples of a released version are never written again.
"""

from pathlib import Path

import pandas as pd

import jaxepi as je
from jaxepi.storage import FORMAT_VERSION
from tests import public_api
from tests.runs.small_models import coinfection

CALL = {"seed": 11, "replicates": 3, "scenarios": {"base": {}, "pause": {"arm": {4: "pause"}}}}


def named():
    return je.Population(ids=[f"person {number}" for number in range(20)])


def dated_problem():
    model = je.models.si(je.fit_network(named(), "edges", targets=[30], duration=1), inf_prob=0.1, infected=2)
    cases = pd.Series([2, 4, 5], pd.date_range("2024-01-06", periods=3, freq="3D"))
    parameters = {"inf_prob": je.Wander((0.02, 0.3), sd=0.1, every=3)}
    return {
        "model": model,
        "targets": je.Target("si_flow", cases, period=3),
        "parameters": parameters,
        "start_date": ("2024-01-01", "2024-01-04"),
    }


def regional():
    """Two variants in two regions, on a layer that is traced and can be switched off."""
    people = je.Population({"group": ["old", "young", "young"] * 20, "region": ["coast"] * 30 + ["hill"] * 30})
    mixing = pd.DataFrame([[0.5, 1], [0.5, 1]], ["old", "young"], ["old", "young"])
    travel = pd.DataFrame([[0.9, 0.1], [0.1, 0.9]], ["coast", "hill"], ["coast", "hill"])
    immunity = {"wild": {"wild": 1, "new": 1}, "new": {"wild": 1, "new": 1}}
    return je.Model(
        people,
        layers={"local": je.contact_matrix_layer(people, mixing, by="group", within="region", travel=travel)},
        layers_on={"local": "open"},
        states=["s", "i"],
        attributes={"variant": lambda sim: sim.choice({"wild": 0.5, "new": None})},
        parameters={"open": 1},
        initial=[je.first_cases("i", count=6)],
        processes=[
            je.resimulate(),
            je.transmission("s", "i", infectious="i", inf_prob=0.5, passes_on="variant", cross_immunity=immunity),
            je.progression(je.Transition("i", "s", stay=2)),
            lambda sim: sim.record(traced=sim.partners(sim.is_in("i"), within=2)),
        ],
    )


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"v{FORMAT_VERSION}")
    recorded = {"histories": ["transmissions", "cases", "spells"], "people_at": [6], "by": "group", "batch_size": 4}
    runs = je.simulate(coinfection(), steps=6, out=folder / "streamed", **recorded, **CALL)
    runs.save(folder / "results")
    je.simulate(coinfection(), steps=6, keep="statistics", out=folder / "statistics", **CALL)
    je.simulate(coinfection(), steps=6, checkpoint=True, **CALL).checkpoint.save(folder / "checkpoint")
    people = je.Population({"group": ["old", "young", "young"] * 20})
    formula = 'edges + nodematch("group") + concurrent'
    je.fit_network(people, formula, targets=[30, 20, 12], duration=5, refine=False).save(folder / "layer")

    je.fit_network(named(), "edges", targets=[10], duration=5).save(folder / "layer with ids")
    fit = je.posterior(**dated_problem(), budget=300, effective=20, checkpoint=folder / "sampling")
    fit.save(folder / "posterior")
    je.simulate(dated_problem()["model"], given=fit, replicates=3, histories="cases").save(folder / "conditioned")
    search = dated_problem() | {"parameters": {"inf_prob": (0.02, 0.3)}, "budget": 60, "replicates": 1, "candidates": 8}
    je.calibrate(**search, checkpoint=folder / "search").save(folder / "calibration")

    closure = {"closed": {"open": {6: 0, 8: 1}}}
    runs = je.simulate(
        regional(), steps=6, replicates=3, scenarios=closure, by=[("region", "variant")], checkpoint=True
    )
    runs.scaled(6000).save(folder / "scaled")
    regional().layers["local"].save(folder / "layer within regions")
    (folder / "signatures.txt").write_text("\n".join(public_api.signatures()) + "\n", encoding="utf-8")
