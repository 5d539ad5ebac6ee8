"""SEIR over 200 days, in which a diagnosis sends the case and their recent partners into quarantine.

The values are illustrative.
"""

import jax.numpy as jnp

import jaxepi as je

LOOK_BACK = 5
"""The days before a diagnosis for which partners are traced."""


def build(size: int = 2000) -> je.Model:
    people = je.Population(size=size)
    return je.Model(
        people,
        layers={"contacts": je.fit_network(people, "edges", targets=[3 * size], duration=7)},
        states=["s", "e", "i", "r"],
        attributes={"diagnosed": False, "released": 0},
        parameters={
            "inf_prob": 0.065,
            "ei_rate": 1 / 4,
            "ir_rate": 1 / 7,
            "test_rate": 0,
            "trace_prob": 0,
            "quarantine_days": je.Parameter(14, low=0),
            "quarantine_efficacy": je.probability(0.9),
            "initial_prevalence": 0.01,
        },
        initial=[je.first_cases("i", share="initial_prevalence")],
        processes=[
            je.resimulate(),
            diagnose_and_trace,
            je.transmission("s", "e", infectious="i", inf_prob="inf_prob", infectivity=mixing, susceptibility=mixing),
            je.progression(je.Transition("e", "i", "ei_rate"), je.Transition("i", "r", "ir_rate"), from_start=True),
        ],
        outputs={"quarantined": in_quarantine},
        scenarios={
            "none": {},
            "isolation": {"test_rate": 0.08},
            "tracing": {"test_rate": 0.08, "trace_prob": 0.7},
        },
        steps=200,
        name="tracing",
    )


def diagnose_and_trace(sim):
    found = sim.chance(sim.params.test_rate, where=sim.is_in("i") & ~sim["diagnosed"])
    sim = sim.set(diagnosed=True, where=found)
    traced = sim.chance(sim.params.trace_prob, where=sim.partners(found, within=LOOK_BACK) & ~sim["diagnosed"])
    sim = sim.set(released=sim.time + sim.params.quarantine_days, where=found | traced)
    return sim.record(diagnoses=found, traced=traced)


def in_quarantine(sim):
    return sim.time < sim["released"]


def mixing(sim):
    return jnp.where(in_quarantine(sim), 1 - sim.params.quarantine_efficacy, 1)
