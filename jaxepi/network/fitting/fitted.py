"""The layer that a fit gives."""

import html
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import storage
from jaxepi.network import features
from jaxepi.network.fitting.solution import Draw, Profiles, Solution, layer_law
from jaxepi.network.fitting.specification import Specification, specify
from jaxepi.network.formula.filters import respelled
from jaxepi.network.formula.groups import OldOrder
from jaxepi.network.formula.terms import spans, statistic_names
from jaxepi.network.law import Factor, LayerLaw, TriadPlan
from jaxepi.network.layer import Dynamics, Layer, Rule, Setting
from jaxepi.network.sampling.dynamics import ergm_dynamics
from jaxepi.network.within import Within
from jaxepi.population import Population, own_ids
from jaxepi.storage import Manifest, Tables

_MOST_SHOWN = 40


class FittedRule(Rule):
    """The `Rule` of a fitted layer: its specification, and the solution that the fit found."""

    def __init__(self, specification: Specification, solution: Solution) -> None:
        self.specification, self.solution = specification, solution
        self.population, self.terms = specification.population, specification.own
        self.eligible = specification.arguments["eligible"]
        self.multipliers = ("formation", "dissolution")[: 1 + specification.durations.lasting]
        terms = [*specification.terms, *specification.blocks, specification.durations.term]
        read = [name for term in terms if term for feature in term.features for name in features.attributes(feature)]
        read += specification.within.groups.attributes if specification.within else ()
        self.adjusted = specification.durations.departure_rate > 0
        self.attributes = tuple(
            dict.fromkeys([*read, *features.attributes(specification.kept), *filter(None, [self.eligible])])
        )

    @cached_property
    def law(self) -> LayerLaw:
        return layer_law(self.specification, self.solution)

    @property
    def content(self) -> object:
        return self.law

    def dynamics(self, setting: Setting) -> Dynamics:
        return ergm_dynamics(self.law, setting)


class FittedLayer(Layer):
    """Ties that form and end by a separable temporal ERGM. It comes from `fit_network` or `contact_matrix_layer`.

    Attributes:
        population: the people that it was fitted to.
    """

    def __init__(self, specification: Specification, solution: Solution) -> None:
        super().__init__(FittedRule(specification, solution))
        self._specification, self._solution = specification, solution

    @property
    def targets(self) -> pd.Series:
        """The target of each statistic that is not an offset."""
        return self._series(self._specification.targets, "target").dropna()

    @property
    def coefficients(self) -> pd.Series:
        """The coefficients of the cross-sectional ERGM, as ergm gives them.

        `-inf` forbids what a statistic counts, and `inf` forbids every tie that it does not count.
        """
        return self._series(self._shown(self._solution.cross_section), "coefficient")

    @property
    def formation_coefficients(self) -> pd.Series:
        """The coefficients by which ties form in a step. Terms that only the durations bring come last, as offsets."""
        coefficients = self._series(self._shown(self._solution.formation or self._solution.cross_section), "formation")
        for name, shift in self._specification.durations.formation_shifts().items():
            if shift:
                name = name if name in coefficients else f"offset({name})"
                coefficients[name] = coefficients.get(name, 0.0) - shift
        return coefficients

    @property
    def persistence(self) -> pd.DataFrame:
        """By dissolution statistic, the mean `duration` in steps and the coefficients of a tie's lasting another step.

        `crude` holds where nobody leaves, and `adjusted` at the layer's departure rate. As in EpiModel, coefficients
        after the first are differences from it.
        """
        return self._specification.durations.table()

    def save(self, path: storage.PathLike, *, overwrite: bool = False) -> None:
        """Store the layer and its population in a folder, for `load`."""
        if own := self._specification.own:
            raise ValueError(
                f"A layer with a term of your own ({own[0].name}) cannot be saved, because saved files hold no "
                "code. Keep the call to fit_network instead: it gives the same layer each time."
            )
        people = self.population.to_frame().reset_index(drop=True)
        # Parquet needs one type for a column.
        tables = {"population": people.astype({name: "string" for name, x in people.items() if x.dtype == object})}
        if (ids := own_ids(self.population)) is not None:
            tables["ids"] = pd.DataFrame({"id": ids})
        draws = {"cross_section": self._solution.cross_section, "formation": self._solution.formation}
        drawn = {name: draw for name, draw in draws.items() if draw is not None}
        columns = {name: draw.coefficients for name, draw in drawn.items()}
        tables["coefficients"] = pd.DataFrame({"statistic": self._specification.names, **columns})
        for name, draw in drawn.items():
            if draw.profiles is not None:
                fields = {key: list(value) for key, value in vars(draw.profiles).items() if value is not None}
                tables[f"{name}_profiles"] = pd.DataFrame(fields)
        manifest = {
            "size": self.population.size,
            # Parquet preserves categories only if they are text.
            "categories": {
                name: column.cat.categories.tolist()
                for name, column in tables["population"].select_dtypes("category").items()
            },
            "arguments": self._specification.arguments,
            "closed": self._solution.closed,
            "draws": {
                name: {"expected": draw.expected, "allowed": draw.allowed, "taper": draw.taper}
                | {"triads": draw.triads and vars(draw.triads)}
                for name, draw in drawn.items()
            },
            "model": self._solution.model,
            "collated": not isinstance(self.population, OldOrder),
        }
        if within := self._specification.within:
            manifest["within"] = {"attribute": within.groups.attributes[0], "groups": within.groups.values[0]}
            tables["groups"] = pd.DataFrame({"stay": within.stay, "size": within.sizes})
            if within.crossing is not None:
                tables["crossing"] = pd.DataFrame({"weight": within.crossing.ravel()})
        storage.write_folder(path, "layer", manifest, tables, overwrite=overwrite)

    def __repr__(self) -> str:
        return "\n".join([*self._heading(), "", self._table().to_string(**_STYLE)])

    def _repr_html_(self) -> str:
        first, *others = map(html.escape, self._heading())
        return f"<p><b>{first}</b><br>{'<br>'.join(others)}</p>{self._table().to_html(**_STYLE)}"

    def _series(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(
            values, pd.Index(statistic_names(self._specification.terms), name="statistic"), name=name, copy=True
        )

    def _shown(self, draw: Draw) -> np.ndarray:
        coefficients = draw.coefficients.copy()
        for position in self._solution.closed:
            term, span = spans(self._specification.terms)[position]
            if coefficients[span].tolist() == [0] and not term.offset:
                coefficients[span] = np.inf
        return coefficients

    def _heading(self) -> list[str]:
        specification, arguments = self._specification, self._specification.arguments
        durations = [f"{value:g}" for value in specification.durations.values]
        if len(durations) > 1:
            kinds = zip(durations[1:], specification.durations.names[1:], strict=True)
            lasting = ", ".join([*(f"{value} for {name}" for value, name in kinds), f"otherwise {durations[0]}"])
        else:
            lasting = f"{durations[0]} step{'s' * (durations[0] != '1')}"
        kept, formed = arguments.get("keep_degree"), self._solution.formation
        within = specification.within
        facts = {
            "formation": arguments["formation"],
            "constraints": arguments["constraints"],
            "within": within
            and f"{within.groups.size:,} groups by {within.groups.attributes[0]}"
            + ", with travel" * (within.crossing is not None),
            "duration": lasting,
            "departure rate": arguments["departure_rate"] and f"{arguments['departure_rate']:.4g}",
            "eligible": arguments["eligible"] and f"{len(specification.members):,} people with {arguments['eligible']}",
            "keeps": kept and ("the mean degree" if kept is True else f"the mean degree by {kept}"),
            "tapered": formed and formed.taper and f"beyond a mean degree of {2 * formed.taper:.3g}",
            "refitted": self._solution.model and f"to meet its targets within the model {self._solution.model!r}",
        }
        lines = [f"  {name}: {' '.join(fact.split())}" for name, fact in facts.items() if fact]
        unrefined = ", not refined" * (
            specification.durations.lasting and not (arguments["refine"] or self._solution.model)
        )
        return [f"Fitted layer among {self.population.size:,} people{unrefined}", *lines]

    def _table(self) -> pd.DataFrame:
        columns = [self.coefficients, self.formation_coefficients][: 1 + self._specification.durations.lasting]
        table = pd.concat(columns, axis=1)
        table.insert(0, "target", self.targets)
        return table.rename_axis(None)


def restored_layer(manifest: Manifest, tables: Tables) -> FittedLayer:
    """The layer that was saved."""
    columns = dict(tables["population"].items())
    for name, categories in manifest["categories"].items():
        columns[name] = pd.Categorical(columns[name], categories)
    kind, ids = Population if manifest.get("collated") else OldOrder, tables["ids"]["id"] if "ids" in tables else None
    specification = specify(kind(columns, size=manifest["size"], ids=ids), (), **manifest["arguments"])
    if [respelled(name, specification.names) for name in tables["coefficients"]["statistic"]] != specification.names:
        raise ValueError("its coefficients are not those of its formula")
    if stored := manifest.get("within"):
        groups = Factor((stored["attribute"],), (tuple(stored["groups"]),))
        stay, sizes = (tables["groups"][name].to_numpy() for name in ("stay", "size"))
        crossing = tables["crossing"]["weight"].to_numpy().reshape(len(stay), -1) if "crossing" in tables else None
        specification = replace(specification, within=Within(groups, stay, crossing, sizes))
    draws = {}
    for name, stored in manifest["draws"].items():
        allowed = profiles = None
        triads = TriadPlan(**stored["triads"]) if stored.get("triads") else None
        if stored["allowed"] is not None:
            allowed, table = np.array(stored["allowed"], bool), tables[f"{name}_profiles"]
            before = np.stack(table["before"].tolist()) if "before" in table else None
            profiles = Profiles(table["level"].to_numpy(), table["count"].to_numpy(), table["field"].to_numpy(), before)
        coefficients = tables["coefficients"][name].to_numpy()
        draws[name] = Draw(coefficients, stored["expected"], allowed, profiles, triads, stored.get("taper"))
    solution = Solution(
        draws["cross_section"], draws.get("formation"), tuple(manifest["closed"]), manifest.get("model")
    )
    return FittedLayer(specification, solution)


_STYLE: dict[str, Any] = {"na_rep": "", "float_format": "{:.6g}".format, "max_rows": _MOST_SHOWN}
