"""A chain binomial SIR among 30 people, as a model and by the forward and backward algorithms."""

import numpy as np
from scipy import stats

import jaxepi as je

SIZE, FIRST, RECOVERY, REPORTED = 30, 2, 0.4, 0.6
CASES = [0, 1, 2, 4, 3, 2, 1, 1, 0, 0]  # 14 in all, from step 1
S, I = np.indices((SIZE + 1, SIZE + 1))  # noqa: E741


def model():
    def step(sim):
        infected = sim.chance(1 - (1 - sim.params.p) ** sim.count(sim.is_in("i")), where=sim.is_in("s"))
        sim = sim.set(status="r", where=sim.chance(RECOVERY, where=sim.is_in("i")))
        return sim.set(status="i", where=infected).record(si_flow=infected)

    people = je.Population({"status": ["i"] * FIRST + ["s"] * (SIZE - FIRST)})
    return je.Model(people, states=["s", "i", "r"], parameters={"p": je.probability(0.04)}, processes=[step])


def target(cases=CASES):
    return je.Target("si_flow", cases, fraction=REPORTED)


def forward(p, cases=CASES):
    """For each step, the joint probability of the cases so far and of each (susceptible, infectious)."""
    counts = np.arange(SIZE + 1)
    law = ((S == SIZE - FIRST) & (I == FIRST)) * stats.poisson.pmf(cases[0], 1e-3)
    laws, staying = [law], stats.binom.pmf(counts, counts[:, None], 1 - RECOVERY)
    infected = stats.binom.pmf(counts[:, None, None], S, 1 - (1 - p) ** I)
    for seen in cases[1:]:
        after, reported = np.zeros_like(law), stats.poisson.pmf(seen, np.maximum(REPORTED * counts, 1e-3))
        for new, weight in enumerate(law * infected * reported[:, None, None]):
            after[: SIZE + 1 - new, new:] += (weight @ staying)[new:, : SIZE + 1 - new]
        laws.append(law := after)
    return laws
