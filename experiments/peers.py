"""Starsim and epiworld, set up as like `jaxepi.models.rsv` as they allow.

Both have its people, mean degrees, days, first cases and mean times in each state, and transmission probabilities that
give a similar attack rate. What differs:

- Neither has age groups, age mixing, asymptomatic cases or protection by products: all are plain SEIR.
- Starsim has two random networks, whose ties last 120 days on average and one day.
- epiworld has one static random network with the sum of the two degrees. Building it is not timed.

Each function returns a callable that runs one replicate from a seed, brings its daily counts to Python, and returns
the attack rate.
"""

import numpy as np

DAYS = 120
FAMILY_DEGREE, COMMUNITY_DEGREE = 2.818, 5.707
FIRST_CASES = 0.005
LATENT_DAYS, INFECTIOUS_DAYS = 4, 9


def starsim(size):
    import starsim as ss

    def replicate(seed):
        family = ss.RandomNet(name="family", n_contacts=ss.constant(FAMILY_DEGREE))
        family.pars["dur"] = ss.expon(scale=120)
        sim = ss.Sim(
            n_agents=size,
            dt=ss.days(1),
            dur=ss.days(DAYS - 1),
            rand_seed=seed,
            verbose=0,
            networks=[
                family,
                ss.RandomNet(name="community", n_contacts=ss.constant(COMMUNITY_DEGREE)),
            ],
            diseases=ss.SEIR(
                beta={"family": ss.probperday(0.046), "community": ss.probperday(0.017)},
                init_prev=ss.bernoulli(FIRST_CASES),
                dur_exp=ss.expon(scale=ss.days(LATENT_DAYS)),
                dur_inf=ss.expon(scale=ss.days(INFECTIOUS_DAYS)),
                p_death=ss.bernoulli(0),
            ),
        )
        sim.run()
        return 1 - sim.results.seir.n_susceptible[-1] / size

    return replicate


def epiworld(size):
    from epiworldpy import epimodels

    ends = np.random.default_rng(0).integers(size, size=(round(size * (FAMILY_DEGREE + COMMUNITY_DEGREE) / 2), 2))
    source, target = np.unique(np.sort(ends[ends[:, 0] != ends[:, 1]]), axis=0).T
    model = epimodels.ModelSEIR("rsv", FIRST_CASES, 0.0185, LATENT_DAYS, 1 / INFECTIOUS_DAYS)
    model.agents_from_edgelist(source.tolist(), target.tolist(), size, False)
    model.verbose_off()

    def replicate(seed):
        model.run(DAYS - 1, seed)
        history = model.get_db().get_hist_total()
        return 1 - history["counts"][-4] / size

    return replicate
