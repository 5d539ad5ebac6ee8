"""HIV among men who have sex with men, aged 15 to 64, over 70 years in weekly steps. The values are illustrative.

Main and casual partnerships each form less often among men who have the other kind.
"""

import jax.numpy as jnp
import numpy as np

import jaxepi as je

YEAR = 52
DEATH_RATE = 0.003 / YEAR
AGES = 15 + np.arange(50 * YEAR) / YEAR
SURVIVAL = (1 - DEATH_RATE) ** np.arange(len(AGES))
INFECTED = ("acute", "chronic", "aids")


def build(size: int = 5000) -> je.Model:
    # The start is the steady state: the ages of the life table, and the degrees that the layers are fitted to.
    rng = np.random.default_rng(1)
    main = rng.random(size) < 0.4
    casual = rng.poisson(np.where(main, 0.3, 0.7))
    age = AGES[np.searchsorted(SURVIVAL.cumsum() / SURVIVAL.sum(), (np.arange(size) + 0.5) / size)]
    people = je.Population({"age": age, "main_degree": main.astype(int), "casual_degree": casual})
    turnover = 1 / SURVIVAL.sum()

    def layer(other, ties, age_gap, **options):
        # Both nodecov terms are the sum over men of main degree times casual degree, so they share a target.
        formation = f'edges + nodecov("{other}") + absdiff("age")'
        return je.fit_network(
            people, formation, [ties, main @ casual, age_gap * ties], departure_rate=turnover, **options
        )

    def arrivals(sim):
        """A 15-year-old enters for each man who has left."""
        sim = sim.add(size - sim.count())
        return sim.record(entries=sim.just_arrived)

    return je.Model(
        people,
        layers={
            "main": layer("casual_degree", main.sum() / 2, 5, duration=2 * YEAR, constraints="bd(maxout = 1)"),
            "casual": layer("main_degree", casual.sum() / 2, 8, duration=YEAR / 4),
        },
        states=["s", *INFECTED],
        attributes={"diagnosed": False, "treated": False, "prep": False},
        newcomers={"age": 15, "main_degree": 0, "casual_degree": 0},
        parameters={
            "inf_prob": 0.004,
            "test_rate": 0.5 / YEAR,
            "treat_rate": 2 / YEAR,
            "stop_rate": 0.5 / YEAR,
            "treatment_efficacy": je.probability(0.96),
            "prep_start_rate": 0,
            "prep_stop_rate": 1 / YEAR,
            "prep_efficacy": je.probability(0.9),
            "initial_prevalence": 0.15,
        },
        initial=[
            je.first_cases("chronic", share="initial_prevalence"),
            first_patients,
            je.resimulate("main"),
            note_main,
        ],
        processes=[
            je.ageing(steps_per_year=YEAR),
            je.departures(death_rate, flow="deaths", state_flows={"aids": "aids_deaths"}),
            je.departures(lambda sim: sim["age"] >= 65, flow="exits"),
            arrivals,
            note_casual,
            je.resimulate("main"),
            note_main,
            je.resimulate("casual"),
            care,
            je.transmission(
                "s",
                "acute",
                infectious=INFECTED,
                inf_prob="inf_prob",
                act_rate={"main": 1.5, "casual": 1},
                infectivity=infectivity,
                susceptibility=lambda sim: 1 - sim["prep"] * sim.params.prep_efficacy,
                flow="infections",
            ),
            je.progression(
                je.Transition("acute", "chronic", 1 / 12),
                je.Transition("chronic", "aids", lambda sim: ~sim["treated"] / (10 * YEAR)),
                je.Transition("aids", "chronic", lambda sim: sim["treated"] / YEAR),
                from_start=True,
            ),
        ],
        outputs={
            "prevalence": je.mean(lambda sim: sim.is_in(*INFECTED)),
            "on_treatment": je.mean("treated", *INFECTED),
            "on_prep": je.mean("prep", "s"),
            "mean_age": je.mean("age"),
            "with_main": je.mean("main_degree"),
            "casual_if_main": je.mean(lambda sim: sim.degree("casual"), where=lambda sim: sim["main_degree"] > 0),
            "casual_if_single": je.mean(lambda sim: sim.degree("casual"), where=lambda sim: sim["main_degree"] == 0),
        },
        scenarios={
            "baseline": {},
            "testing": {"test_rate": 2 / YEAR},
            "prep": {"prep_start_rate": 0.5 / YEAR},
        },
        steps=70 * YEAR,
        name="hiv",
    )


def first_patients(sim):
    in_care = sim.chance(0.7, where=sim.is_in("chronic"))
    return sim.set(diagnosed=in_care, treated=in_care)


def note_main(sim):
    return sim.set(main_degree=sim.degree("main"))


def note_casual(sim):
    return sim.set(casual_degree=sim.degree("casual"))


def care(sim):
    """Testing, starting and stopping treatment, and starting and stopping PrEP, which a diagnosis ends."""
    params = sim.params
    testing = jnp.where(sim.is_in("aids"), jnp.maximum(params.test_rate, 0.1), params.test_rate)  # symptoms
    found = sim.chance(testing, where=sim.is_in(*INFECTED) & ~sim["diagnosed"])
    diagnosed = sim["diagnosed"] | found
    treated = diagnosed & sim.chance(jnp.where(sim["treated"], 1 - params.stop_rate, params.treat_rate))
    prep = ~diagnosed & sim.chance(jnp.where(sim["prep"], 1 - params.prep_stop_rate, params.prep_start_rate))
    return sim.set(diagnosed=diagnosed, treated=treated, prep=prep).record(diagnoses=found)


def infectivity(sim):
    stage = sim["status"].map({"acute": 6, "aids": 3}, default=1)
    return stage * (1 - sim["treated"] * sim.params.treatment_efficacy)


def death_rate(sim):
    untreated = sim["status"].map({"chronic": 0.005 / YEAR, "aids": 0.5 / YEAR}, default=0)
    return DEATH_RATE + untreated * jnp.where(sim["treated"], 0.1, 1)
