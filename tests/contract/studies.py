"""Small studies, each a model and a call of `simulate`, made from a random choice of features."""

import dataclasses

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxepi as je

LAYERS = ("fixed", "household", "recorded", "brief", "lasting", "regional")
OTHERS = (
    *("demography", "second disease", "stays", "events", "variables", "strains", "tracing", "ending ties"),
    *("own ids", "dates", "fitted starts", "given", "wandering", "by", "histories", "as if large"),
)
NEEDS = {"fitted starts": {"dates", "given"}, "wandering": {"given"}}
EDITS = ("a rate", "the order", "a person", "a tie", "a level's name")
SIZE, STEPS = 72, 16
STRAINS = {
    "passes_on": "strain",
    "cross_immunity": {"x": {"x": 0.6, "y": 0.2}, "y": {"x": 0.1, "y": 0.5}, "careful": {"x": 0.3, "y": 0}},
    "half_life": 4,
}


@dataclasses.dataclass(frozen=True)
class Study:
    """`weeks` moves every date. `edit` is one of `EDITS`, which make another model."""

    features: frozenset
    seed: int = 0
    weeks: int = 0
    edit: str = ""

    @classmethod
    def drawn(cls, seed):
        """A study with about half of the features. An odd seed has those that the seed before it lacks."""
        rng = np.random.default_rng(seed - seed % 2)
        chosen = {*rng.choice(LAYERS, 2).tolist(), *(name for name in OTHERS if rng.random() < 0.45)}
        chosen = {*LAYERS, *OTHERS} - chosen if seed % 2 else chosen
        return cls(frozenset(chosen.union(*(NEEDS.get(name, ()) for name in chosen))), seed)

    def __contains__(self, feature):
        assert feature in LAYERS + OTHERS
        return feature in self.features

    def __str__(self):
        return ", ".join(sorted(self.features))

    def but(self, **changes):
        return dataclasses.replace(self, **changes)

    def time(self, step):
        """A step, or its date if the study has dates."""
        day = pd.Timestamp("2026-01-01") + pd.Timedelta(days=step - 1, weeks=self.weeks)
        return f"{day:%Y-%m-%d}" if "dates" in self else step

    def people(self):
        person, old = np.arange(SIZE), "older" if self.edit == "a level's name" else "old"
        frame = pd.DataFrame({"home": person // 4, "group": np.where(person % 3, "young", old)})
        frame["region"] = np.where(person < 30, "hill", "coast")
        frame.loc[0, "group"] = "young" if self.edit == "a person" else old
        if "own ids" in self:
            return je.Population(frame.assign(name=[f"p{SIZE - k}" for k in person]), ids="name")
        return je.Population(frame)

    def layers(self, people):
        rng, names = np.random.default_rng(1), [f"p{SIZE - k}" if "own ids" in self else k for k in range(SIZE)]
        pairs = [(names[k], names[(k + 5) % SIZE]) for k in range(SIZE)][: SIZE - (self.edit == "a tie")]
        met = [(time, *pairs[k]) for time in range(1, STEPS + 1) for k in rng.choice(SIZE - 1, 40, replace=False)]
        groups, regions = sorted(set(people["group"])), ["hill", "coast"]
        mixing = pd.DataFrame([[0.5, 1], [0.5, 1]], groups, groups)
        travel = pd.DataFrame([[0.86, 0.14], [0.1, 0.9]], regions, regions)
        makers = {
            "fixed": lambda: je.fixed_layer(people, pairs),
            "household": lambda: je.household_layer(people, "home"),
            "recorded": lambda: je.recorded_layer(people, pd.DataFrame(met, columns=["time", "a", "b"])),
            "brief": lambda: je.fit_network(people, 'edges + nodematch("group")', [90, 60], 1, refine=False),
            "lasting": lambda: je.fit_network(people, "edges", [70], 4, refine=False),
            "regional": lambda: je.contact_matrix_layer(people, mixing, by="group", within="region", travel=travel),
        }
        return {
            name: make() for name, make in makers.items() if name in self or self.edit == "a tie" and name == "fixed"
        }

    def model(self):
        people, strains = self.people(), STRAINS if "strains" in self else {}
        layers, rate = self.layers(people), 0.21 if self.edit == "a rate" else 0.2

        def part(sim):
            ties = sim.ties(next(iter(layers)))
            return sim.end_ties(ties, ties.chance(0.03)).record(recent=sim.ties(ties.layer, within=1).count())

        def trace(sim):
            found = sim.partners(sim.is_in("i") & (sim.time_in_state == 1), within=2)
            at_home = sim.count(sim.is_in("i"), within="home")
            return sim.set(careful=True, where=sim.sample(2, found, priority=at_home)).record(traced=found)

        def watch(sim):
            return sim.set(alarms=sim["alarms"] + (sim.count(sim.is_in("i")) > 12)).record(watched=sim["alarms"])

        def care(sim):
            return jnp.where(sim["careful"], 0.2, 1.0) / (1 + 0.1 * sim["alarms"])

        recovery = {"stay": je.Stay("gamma", 1 / rate, sd=2)} if "stays" in self else {"rate": rate}
        core = [
            je.transmission("s", "i", infectious="i", inf_prob="inf_prob", susceptibility=care, **strains),
            je.progression(je.Transition("i", "s", **recovery)),
        ]
        optional = {
            "second disease": [je.transmission("s", "i", infectious="i", inf_prob=0.05, disease="cold")],
            "events": [je.event(je.first_cases("i", count=1.5, flow="imports"), at="imports_from", every=5)],
            "variables": [watch],
            "tracing": [trace],
            "demography": [je.departures(0.02, state_flows={"i": "deaths_ill"}), je.arrivals(0.03)],
        }
        processes = [part] * ("ending ties" in self) + [
            je.resimulate(),
            *core[:: -1 if self.edit == "the order" else 1],
        ]
        processes += [process for name, some in optional.items() if name in self for process in some]
        return je.Model(
            people,
            layers=layers,
            states={"status": ["s", "i"]} | ({"cold": ["s", "i"]} if "second disease" in self else {}),
            parameters={"inf_prob": je.probability(0.15), "imports_from": -1, "open": 1},
            layers_on=dict.fromkeys(layers, "open") if "events" in self else None,
            attributes={"careful": False, "strain": lambda sim: sim.choice({"x": 0.5, "y": None})},
            variables={"alarms": 0},
            newcomers={"home": lambda sim: sim["home"][sim.pick()], "group": "young", "region": "hill"},
            initial=[
                je.first_cases("i", count=8, disease=x) for x in ("status", "cold")[: 1 + ("second disease" in self)]
            ],
            processes=processes,
            start_date=self.time(1) if "dates" in self else None,
        )

    def options(self, model):
        """The arguments of `simulate` that say what is run."""
        found = {
            "replicates": 5,
            "seed": self.seed,
            "params": {"imports_from": self.time(4)} if "events" in self else {},
        }
        found["scenarios"] = {"usual": {}, "later": {"inf_prob": {self.time(12): 0.02}}}
        if "events" in self:
            found["scenarios"]["later"]["open"] = {self.time(11): 0, self.time(13): 1}
        if "given" in self:
            seen = pd.Series([14, 18], pd.to_datetime([self.time(6), self.time(9)]) if "dates" in self else [6, 9])
            prior = je.Wander((0.05, 0.3), sd=0.3, every=2) if "wandering" in self else (0.05, 0.3)
            starts = {"start_date": (self.time(-2), self.time(2))} if "fitted starts" in self else {}
            target = je.Target("i_num", seen, sd=6)
            found["given"] = je.particle_filter(model, target, {"inf_prob": prior}, particles=64, **starts)
        return found

    @property
    def kept(self):
        """Those that say what is kept."""
        histories = ["transmissions", "people"] if "histories" in self else None
        return {"checkpoint": True, "by": [("group", "strain")] if "by" in self else None, "histories": histories}
