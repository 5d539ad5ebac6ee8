"""The recorded histories of some results, as tables, trees and graphs."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.plotting import Axes
from jaxepi.results import offspring
from jaxepi.results.design import Design
from jaxepi.results.frames import Names
from jaxepi.results.replicates import Replicates
from jaxepi.results.tally import Tally
from jaxepi.results.trees import Tree, inferred_cases

if TYPE_CHECKING:
    import networkx


class Histories:
    """The part of `Results` that reads histories.

    A table has all the scenarios and replicates unless `scenario` or `sim` picks one. People are known by their ids.
    """

    def __init__(self, design: Design, data: Replicates | Tally) -> None:
        self._design, self._data = design, data

    def transmissions(self, *, scenario: str | None = None, sim: int | None = None) -> pd.DataFrame:
        """One row an infection: `time`, `infected`, `infector`, `layer`, `inf_prob`, `acts` and `step_prob`.

        A model of named diseases has `disease` too.

        Examples:
            >>> detail = je.simulate(model, steps=20, replicates=8, seed=1, histories="transmissions")
            >>> infections = detail.transmissions(sim=1)
        """
        return self._history("transmissions", scenario, sim)

    def cases(self, *, scenario: str | None = None, sim: int | None = None) -> pd.DataFrame:
        """One row a case, with first and imported ones, and those who infect nobody.

        The columns are `case`, its number in the replicate; `disease`, `id` and the first `state`; `time`, `end`, and
        `censored` for a case that outlasts the run; and the infector's case, `parent` (-1 for none), and the `layer`.
        Each attribute in `simulate(by=)` adds `infected_<attribute>` and `infector_<attribute>`, as they were then.
        """
        return self._history("cases", scenario, sim)

    def reproduction_numbers(self, *, disease: Names = None, by: Names = None, every: int = 1) -> pd.DataFrame:
        """R over time: the mean number infected by a case, for each cohort of infection, over all replicates.

        Args:
            disease: one, or several to take together, such as the sites of one pathogen. By default each has its rows.
            by: attributes that were given to `simulate(by=)`, as they were when a case began.
            every: the steps in a cohort.

        Returns:
            For each scenario and cohort's first `time`: its `cases`; how many are `censored`; the `offspring` seen; and
            `r` with its `se`, which allow for the offspring to come. `r` is NaN if most of those are still to come, or
            if over 5% of the cohort will outlast the longest case that was seen. `lower` and `upper` hold the middle
            95% of the replicates' own values. Report those for runs `given` a posterior, which share their past, so
            that `se` is too small. A run with dates has `date` too.
        """
        return offspring.reproduction_numbers(self._design, self.cases(), disease, by, every)

    def generation_intervals(self, *, disease: Names = None, by: Names = None) -> pd.DataFrame:
        """The steps from a case's infection to those that it causes: each `interval`, its `count` and its `share`.

        The shares allow for the long intervals that the end of the run cuts off. `disease` and `by` are the infector's.
        """
        return offspring.generation_intervals(self._design, self.cases(), disease, by)

    def who_infects_whom(self, *, disease: Names = None, by: str | None = None) -> pd.DataFrame:
        """The mean `infections` in a replicate, and their `share`, by `layer` and by the groups of both people."""
        return offspring.who_infects_whom(self._design, self.cases(), disease, by)

    def spells(self, *, scenario: str | None = None, sim: int | None = None) -> pd.DataFrame:
        """One row a tie: `layer`, `a`, `b`, `start`, `end` and `censored`. It is present when `start <= time < end`.

        Its attributes follow, as they were in its last step. A tie that is suspended gets a new row on resuming.
        """
        return self._history("spells", scenario, sim)

    def people(self, *, scenario: str | None = None, sim: int | None = None) -> pd.DataFrame:
        """One row for each person at each time in `people_at`: `time`, `id` and their attributes."""
        return self._history("people", scenario, sim)

    def tree(self, *, scenario: str | None = None, sim: int = 1, disease: Names = None) -> Tree:
        """One replicate's transmission trees, of some diseases or of all, to plot or to write as Newick.

        Examples:
            >>> ax = detail.tree(sim=1).plot()
        """
        scenario, sim = self._only(scenario), checks.whole_number("sim", sim, low=1)
        if self._lacks_cases():
            cases = inferred_cases(self.transmissions(scenario=scenario, sim=sim), max(1, self._design.first - 1))
        else:
            cases = self.cases(scenario=scenario, sim=sim)
        return Tree(cases[offspring.chosen(cases, disease)])

    def network(
        self, time: int, *, layer: str | None = None, scenario: str | None = None, sim: int = 1
    ) -> "networkx.Graph":
        """One replicate's network at a time, from its spells.

        Each edge lists its `layers`. If `time` is in `people_at`, each node has the person's attributes.
        """
        import networkx

        design, scenario, sim = self._design, self._only(scenario), checks.whole_number("sim", sim, low=1)
        time = checks.whole_number("time", time, design.first, design.last)
        spells = self.spells(scenario=scenario, sim=sim)
        spells = spells[(spells["start"] <= time) & (time < spells["end"])]
        if layer is not None:
            checks.require_known("layer", layer, design.layers)
            spells = spells[spells["layer"] == layer]
        graph = networkx.Graph()
        if time in design.people_at:
            people = self.people(scenario=scenario, sim=sim)
            people = people[people["time"] == time].drop(columns=["scenario", "sim", "time"]).set_index("id")
            graph.add_nodes_from(people.to_dict("index").items())
        elif design.closed_size is not None:
            graph.add_nodes_from(design.own_ids(np.arange(design.closed_size)).tolist())
        else:
            raise ValueError(
                f"People come and go in this model, and spells do not show who was there at time {time} without a "
                f"tie. Run it with people_at=[{time}] as well."
            )
        for a, b, name in zip(spells["a"].tolist(), spells["b"].tolist(), spells["layer"].tolist(), strict=True):
            graph.add_edge(a, b, layers=(*graph.get_edge_data(a, b, {"layers": ()})["layers"], name))
        return graph

    def animate(
        self,
        by: str = "status",
        *,
        layer: str | None = None,
        scenario: str | None = None,
        sim: int = 1,
        ax: "Axes | None" = None,
    ) -> Any:
        """One replicate's network at each time in `people_at`, coloured by state or by another attribute.

        It needs the history "spells". The result is a matplotlib animation: a notebook plays it, and its `save` writes
        a file such as "network.gif".
        """
        from jaxepi.results.animation import animated

        design, people = self._design, self.people(scenario=self._only(scenario), sim=sim)
        checks.require_known("attribute", by, people.columns.drop(["scenario", "sim", "time", "id"]))
        calendar, graphs = design.plan.calendar, {}
        for time in design.people_at:
            title = f"{calendar.dates(np.array([time]), np.array([sim - 1]))[0]:%d %b %Y}, " if calendar else ""
            graphs[f"{title}step {time}"] = self.network(time, layer=layer, scenario=scenario, sim=sim)
        return animated(graphs, by, people[by].astype("category").cat.categories.tolist(), ax)

    def _lacks_cases(self) -> bool:
        return "transmissions" in self._design.histories and "cases" not in self._design.histories

    def _only(self, scenario: str | None) -> str:
        plan = self._design.plan
        return list(plan.scenarios)[plan.position(scenario)]

    def _history(self, name: str, scenario: str | None, sim: int | None) -> pd.DataFrame:
        if name == "cases" and self._lacks_cases():
            raise ValueError("These results were saved by jaxepi 0.1.0, which kept no table of cases. Run them again.")
        if name not in self._design.histories or isinstance(self._data, Tally):
            option = "people_at=[the times you want]" if name == "people" else f"histories={name!r}"
            raise ValueError(f"The history {name!r} was not recorded. Call simulate with {option}.")
        plan = self._design.plan
        if scenario is None and sim is None:
            return self._with_ids(plan.labelled(self._data.table(name)))
        scenarios = range(len(plan.scenarios)) if scenario is None else [plan.position(scenario)]
        sims = range(plan.replicates) if sim is None else [checks.whole_number("sim", sim, 1, plan.replicates) - 1]
        runs = [at * plan.replicates + it for at in scenarios for it in sims]
        return self._with_ids(plan.labelled(self._data.table(name, runs)))

    def _with_ids(self, table: pd.DataFrame) -> pd.DataFrame:
        if self._design.ids is None:
            return table
        ends = ("a", "b") if "censored" in table else ("infected", "infector") if "acts" in table else ()
        return table.assign(
            **{x: self._design.own_ids(table[x].to_numpy()) for x in table.columns.intersection(["id", *ends])}
        )
