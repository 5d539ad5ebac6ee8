"""What was run: the scenarios, replicates and parameter values, and what each run reports."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks
from jaxepi.dates import Calendar
from jaxepi.engine.parameters import Changes, dated
from jaxepi.runs.lineage import Replay
from jaxepi.runs.plan import Plan, draw_columns
from jaxepi.storage import Manifest, Stored

_SEQUENCES = ("outputs", "flows", "from_flows", "histories", "people_at", "state", "layers")


@dataclass(frozen=True)
class Design:
    """The description of some results: everything except their values.

    Attributes:
        model: the model's name.
        plan: the parameters of every run.
        first: the first time reported.
        last: the last time.
        summary: whether each run reports single numbers, from a summary, instead of series.
        outputs: the names of those series or numbers.
        flows: the outputs that count events in a step.
        from_flows: derived outputs that read a flow, and so may or may not be flows.
        groups: for each column that `by=` adds, its output, attribute and level.
        histories: the recorded histories.
        people_at: the times of the history "people".
        state: the tables of the final state, if it was kept.
        closed_size: the number of people, or None if they come and go.
        layers: the names of the model's layers.
        structure: what a model must match to continue from the final state.
        layer_digests: a digest of each layer that the final state's ties came from, where that is known.
        ids: the first people's own ids, for the histories to show.
        not_flows: those of `from_flows` that do not add up over time, such as running totals and ratios.
        counts, means: the outputs that are known to be counts or sums over people, and those that are means.
        scaled_to: the size of the real population, if `counts` have been scaled to it.
    """

    model: str
    plan: Plan
    first: int
    last: int
    summary: bool
    outputs: tuple[str, ...]
    flows: tuple[str, ...]
    from_flows: tuple[str, ...]
    groups: Mapping[str, tuple[Any, ...]]
    histories: tuple[str, ...]
    people_at: tuple[int, ...]
    state: tuple[str, ...]
    closed_size: int | None
    layers: tuple[str, ...]
    structure: Any
    layer_digests: Mapping[str, str] = dataclasses.field(default_factory=dict)
    ids: pd.Index | None = None
    not_flows: tuple[str, ...] = ()
    counts: tuple[str, ...] = ()
    means: tuple[str, ...] = ()
    scaled_to: float | None = None

    @property
    def scaling(self) -> str:
        """Words that say how the counts were scaled, if they were."""
        if self.scaled_to is None:
            return ""
        return f"Counts are scaled from {self.structure['size']:,} to {self.scaled_to:,.0f} people."

    def marked(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table that says so too."""
        table.attrs.update({"scaled": self.scaling} if self.scaling else {})
        return table

    def adds_up(self, output: str) -> bool:
        """Whether an output is an amount in each step, as a flow or its cost is."""
        return output in (*self.flows, *self.from_flows) and output not in self.not_flows

    @property
    def times(self) -> np.ndarray:
        """The time of each value in a series. A summary is held as a series with only the last."""
        return np.arange(self.last if self.summary else self.first, self.last + 1, dtype=np.int32)

    @property
    def dated(self) -> bool:
        """Whether tables of series have the column `date`."""
        return self.plan.calendar is not None and not self.summary and "date" not in self.outputs

    def aligned(self, runs: range, series: Mapping[str, np.ndarray]) -> Mapping[str, np.ndarray]:
        """Series on one calendar, for statistics over replicates that start on different dates."""
        if (calendar := self.plan.calendar) is None or self.summary:
            return series
        replicates = np.arange(runs.start, runs.stop) % self.plan.replicates
        return {name: calendar.aligned(x, replicates, flow=self.adds_up(name)) for name, x in series.items()}

    def own_ids(self, numbers: Any) -> Any:
        """The user's own ids for people's numbers.

        Newcomers continue from the highest id or, if the ids are text, are called "new 1", "new 2" and so on.
        """
        if self.ids is None:
            return numbers
        arrived = np.arange(max(np.max(numbers, initial=0) + 1 - len(self.ids), 0)) + 1
        later = self.ids.max() + arrived if self.ids.dtype.kind in "iu" else [f"new {x}" for x in arrived]
        return self.ids.append(pd.Index(later, self.ids.dtype)).array.take(np.asarray(numbers), allow_fill=True)

    @property
    def tables(self) -> tuple[str, ...]:
        """The names of the histories and of the state's tables, as they are stored."""
        return (*self.histories, *(f"state_{name}" for name in self.state))

    def stored(self) -> Stored:
        """The design's part of a manifest and of the tables beside it."""
        plan = self.plan
        manifest = {
            field.name: getattr(self, field.name)
            for field in dataclasses.fields(self)
            if field.name not in ("plan", "ids")
        }
        scenarios = [
            {
                "name": scenario,
                "changes": [
                    {"parameter": name, "time": time, "value": value}
                    | {key: each.day for key, each in (("day", time), ("value_day", value)) if hasattr(each, "day")}
                    for name in sorted(changes)
                    for time, value in changes[name].items()
                ],
            }
            for scenario, changes in plan.scenarios.items()
        ]
        manifest |= {"seed": plan.seed, "replicates": plan.replicates, "parameters": plan.base, "scenarios": scenarios}
        manifest |= {"draws": sorted(plan.draws), "defaults": plan.defaults}
        manifest |= {"wandering": plan.wandering} if plan.wandering else {}
        tables = {"draws": plan.draws_frame()} if plan.draws else {}
        if self.state and plan.replay and (plan.replay.until > self.last or plan.replay.walks):
            manifest["replay"], tables["replay"] = plan.replay.stored()
        tables |= {} if self.ids is None else {"ids": pd.DataFrame({"id": self.ids})}
        if plan.calendar:
            manifest["calendar"] = {"start": plan.calendar.starts.min(), "step_days": plan.calendar.step_days}
            manifest["calendar"]["values"] = {name: x.day for name, x in plan.base.items() if hasattr(x, "day")}
            tables |= {"starts": pd.DataFrame({"day": plan.calendar.starts})} if len(plan.calendar.starts) > 1 else {}
        return manifest, tables

    @classmethod
    def restored(cls, manifest: Manifest, tables: Mapping[str, pd.DataFrame]) -> "Design":
        """The design that was `stored`."""
        base, defaults = ({k: np.asarray(v) for k, v in manifest[key].items()} for key in ("parameters", "defaults"))
        scenarios: dict[str, Changes] = {}
        for scenario in manifest["scenarios"]:
            changes = scenarios[scenario["name"]] = {}
            for change in scenario["changes"]:
                time, value = dated(change["time"], change.get("day")), np.asarray(change["value"])
                changes.setdefault(change["parameter"], {})[time] = dated(value, change.get("value_day"))
        calendar = None
        if stored := manifest.get("calendar"):
            starts = tables["starts"]["day"].to_numpy() if "starts" in tables else np.array([stored["start"]])
            calendar = Calendar(starts, stored["step_days"])
            base = {name: dated(value, stored["values"].get(name)) for name, value in base.items()}
        replicates = checks.whole_number("replicates", manifest["replicates"], low=1)
        draws = {
            name: tables["draws"][draw_columns(name, like)].to_numpy().reshape(replicates, *like.shape)
            for name in manifest["draws"]
            for like in [base.get(name, np.zeros(()))]
        }
        fields = {key: manifest[key] for key in ("model", "first", "last", "summary", "closed_size", "structure")}
        fields |= {key: tuple(manifest[key]) for key in _SEQUENCES}
        fields["groups"] = {
            column: tuple(tuple(x) if isinstance(x, list) else x for x in group)
            for column, group in manifest["groups"].items()
        }
        fields["ids"] = pd.Index(tables["ids"]["id"]) if "ids" in tables else None
        fields |= {key: tuple(manifest.get(key, ())) for key in ("not_flows", "means")}
        # Before format version 3, only its name says that an output is a count.
        by_name = (x for x in fields["outputs"] if f"_{fields['groups'].get(x, (x,))[0]}".endswith(("_num", "_flow")))
        fields |= {"counts": tuple(manifest.get("counts", by_name)), "scaled_to": manifest.get("scaled_to")}
        fields["layer_digests"] = dict(manifest.get("layer_digests", {}))
        wandering = tuple(manifest.get("wandering", ()))
        replay = Replay.restored(manifest["replay"], tables["replay"]) if "replay" in manifest else None
        plan = Plan(manifest["seed"], replicates, defaults, base, draws, scenarios, calendar, wandering, replay)
        return cls(plan=plan, **fields)
