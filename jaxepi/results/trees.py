"""Who infected whom in one replicate."""

import re

import numpy as np
import pandas as pd

from jaxepi import plotting
from jaxepi.plotting import Axes
from jaxepi.processes.world import STATUS

_ROOT = -1


class Tree:
    """The transmission trees of one replicate, from `Results.tree`.

    A node is one case, so somebody infected twice has two nodes. A root is a first case or an imported one, and is
    there even if it infected nobody.
    """

    def __init__(self, transmissions: pd.DataFrame, start: int = 1) -> None:
        cases = transmissions if "case" in transmissions else inferred_cases(transmissions, start)
        parent = pd.Index(cases["case"]).get_indexer(cases["parent"])
        self._nodes = cases[["id", "time", "layer", *cases.columns.intersection(["censored"])]].reset_index(drop=True)
        self._nodes["layer"] = self._nodes["layer"].astype(object).where(parent != _ROOT, None)
        self._nodes.insert(0, "parent", parent)
        if cases["disease"].nunique() > 1:
            self._nodes["disease"] = cases["disease"].to_numpy()
        self._parents: list[int] = self._nodes["parent"].tolist()
        self._children: dict[int, list[int]] = {}
        for node, parent in enumerate(self._parents):
            self._children.setdefault(parent, []).append(node)

    def to_frame(self) -> pd.DataFrame:
        """One row a node: its `parent` (-1 for a root), `id`, `time`, `layer`, `generation` and `offspring`.

        A case that is `censored` outlasted the run, and may have more offspring to come.
        """
        generation: list[int] = []
        for parent in self._parents:
            generation.append(0 if parent == _ROOT else generation[parent] + 1)
        offspring = [len(self._children.get(node, ())) for node in range(len(generation))]
        return self._nodes.assign(generation=generation, offspring=offspring).rename_axis("node")

    def to_newick(self) -> str:
        """One line of Newick for each root. Branch lengths are the steps between infections.

        Person 17's first node is labelled `p17`, their second `p17.2`, and so on. Ids that are text have no `p`.
        """
        times = self._nodes["time"].tolist()
        repeats = (self._nodes.groupby("id").cumcount() + 1).tolist()
        labels = [
            _newick(f"{'' if isinstance(person, str) else 'p'}{person}{f'.{repeat}' * (repeat > 1)}")
            + (";\n" if parent == _ROOT else f":{time - times[parent]}")
            for person, repeat, time, parent in zip(self._nodes["id"], repeats, times, self._parents, strict=True)
        ]
        text = []
        waiting: list[int | str] = list(reversed(self._children.get(_ROOT, [])))
        while waiting:
            item = waiting.pop()
            if isinstance(item, str):
                text.append(item)
            elif item not in self._children:
                text.append(labels[item])
            else:
                waiting.append(")" + labels[item])
                for child in reversed(self._children[item]):
                    waiting += [child, ","]
                waiting[-1] = "("
        return "".join(text)

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw each infection at its time, joined to its infector and coloured by layer."""
        from matplotlib.collections import LineCollection

        panel = plotting.grid(1, ax)[1][0]
        x, y, parent = self._nodes["time"].to_numpy(float), self._heights(), np.array(self._parents, int)
        size = float(np.clip(1500 / max(len(x), 1), 1.5, 16))
        layers = self._nodes.groupby("layer").indices
        for (layer, nodes), colour in zip(layers.items(), plotting.colours(len(layers)), strict=True):
            above = parent[nodes]
            elbows = np.array([[x[above], y[above]], [x[above], y[nodes]], [x[nodes], y[nodes]]]).transpose(2, 0, 1)
            panel.add_collection(LineCollection(list(elbows), colors=colour, linewidths=size**0.5 / 4, alpha=0.7))
            panel.scatter(x[nodes], y[nodes], s=size, color=colour, linewidths=0, zorder=2)
            # The legend gets a dot of its own, since those of a large tree are too small to show their colour.
            panel.plot([], [], "o", color=colour, markersize=4, label=f"infected in {layer}")
        roots = parent == _ROOT
        panel.plot(x[roots], y[roots], "s", color=plotting.GREY, markersize=4, label="first or imported case")
        panel.set_yticks([])
        panel.spines["left"].set_visible(False)
        plotting.time_axis(panel, x)
        plotting.finish([panel], ax, least=1)
        return panel

    def _heights(self) -> np.ndarray:
        """Leaves evenly spaced in depth-first order, and each other node midway between its outer children."""
        heights = np.zeros(len(self._parents))
        waiting, leaves = list(self._children.get(_ROOT, [])), 0
        while waiting:
            node = waiting.pop()
            if node in self._children:
                waiting += self._children[node]
            else:
                heights[node], leaves = leaves, leaves + 1
        for node in reversed(range(len(heights))):  # a parent is always numbered before its children
            if children := self._children.get(node):
                heights[node] = (heights[children[0]] + heights[children[-1]]) / 2
        return heights

    def __repr__(self) -> str:
        roots = len(self._children.get(_ROOT, ()))
        return f"Tree of {len(self._parents) - roots:,} transmissions from {roots:,} first case{'s' * (roots != 1)}"


def _newick(label: str) -> str:
    return label if re.fullmatch(r"[A-Za-z0-9.-]+", label) else "'" + label.replace("'", "''") + "'"


def inferred_cases(transmissions: pd.DataFrame, start: int) -> pd.DataFrame:
    """The cases that a table of transmissions shows, where there is no table of cases, as in format version 1.

    A case's parent is its infector's latest infection. An infector who has none is a root, dated to `start`.
    """
    nodes: list[tuple[int, int, int, str | None]] = []
    latest: dict[int, int] = {}
    for time, step in transmissions.groupby("time"):
        rows = list(zip(step["infected"].tolist(), step["infector"].tolist(), step["layer"].tolist(), strict=True))
        latest |= _grow(nodes, latest, rows, int(time), start)
    return pd.DataFrame(nodes, columns=["parent", "id", "time", "layer"]).assign(case=range(len(nodes)), disease=STATUS)


def _grow(
    nodes: list[tuple[int, int, int, str | None]],
    latest: dict[int, int],
    rows: list[tuple[int, int, str]],
    time: int,
    start: int,
) -> dict[int, int]:
    """Add one step's transmissions to `nodes`, and return the new nodes by person.

    Somebody first infected by one process may infect by another in the same step, so such a row is deferred until
    its infector has a node.
    """
    new: dict[int, int] = {}
    while rows:
        coming = {infected for infected, _, _ in rows}
        waiting = []
        for row in rows:
            infected, infector, layer = row
            if infector not in latest and infector not in new:
                if infector in coming:
                    waiting.append(row)
                    continue
                latest[infector] = len(nodes)
                nodes.append((_ROOT, infector, start, None))
            nodes.append((latest[infector] if infector in latest else new[infector], infected, time, layer))
            new[infected] = len(nodes) - 1
        if len(waiting) == len(rows):  # they infected each other, so one of them was infected already
            latest[rows[0][1]] = len(nodes)
            nodes.append((_ROOT, rows[0][1], start, None))
        rows = waiting
    return new
