"""A small network through time, as an animation. It is imported only when one is asked for."""

from collections.abc import Hashable, Mapping, Sequence

import matplotlib.pyplot as plt
import networkx
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.collections import LineCollection

from jaxepi import plotting
from jaxepi.arrays.kinds import Level
from jaxepi.plotting import Artist, Axes

_MOST_PEOPLE, _MOST_LEVELS = 499, 12
_MILLISECONDS = 250
# Iterations of the spring layout, for the first frame and for each later one.
_SETTLING, _MOVING = 60, 6


class Film(FuncAnimation):
    """An animation that a notebook shows with its controls, and that `save` writes, as to "network.gif"."""

    def _repr_html_(self) -> str:
        return self.to_jshtml()


def animated(graphs: Mapping[str, networkx.Graph], by: str, levels: Sequence[Level], place: "Axes | None") -> Film:
    """One frame for each titled graph, with nodes coloured by an attribute."""
    if max(map(len, graphs.values())) > _MOST_PEOPLE:
        raise ValueError(f"An animation can show up to {_MOST_PEOPLE} people. Run a smaller model.")
    if len(levels) > _MOST_LEVELS:
        raise ValueError(
            f"An animation has up to {_MOST_LEVELS} colours, and {by!r} has {len(levels):,} values. "
            "Colour by an attribute that has fewer."
        )
    figure, (ax,) = plotting.grid(1, place)
    colour = dict(zip(levels, plotting.colours(len(levels)), strict=False))
    size = float(np.clip(4000 / max(*map(len, graphs.values()), 1), 8, 60))
    ties = LineCollection([], colors="0.6", linewidths=0.8, zorder=1)
    ax.add_collection(ties)
    people = ax.scatter([], [], s=size, linewidths=0, zorder=2)
    for level in levels:
        ax.plot([], [], "o", color=colour[level], label=str(level))
    ax.set(xlim=(-1.1, 1.1), ylim=(-1.1, 1.1), aspect="equal")
    ax.set_axis_off()
    if place is None:
        figure.set_size_inches(5, 5)
    plotting.finish([ax], place, least=1, title=by)

    def draw(frame: tuple[str, networkx.Graph, dict[Hashable, np.ndarray]]) -> list[Artist]:
        title, graph, places = frame
        ties.set_segments([(places[a], places[b]) for a, b in graph.edges])
        people.set_offsets(np.reshape([places[person] for person in graph], (-1, 2)))
        people.set_facecolor([colour[value] for _, value in graph.nodes(by)])  # type: ignore[arg-type]
        ax.set_title(title)
        return []

    frames = list(zip(graphs, graphs.values(), _layouts(list(graphs.values())), strict=True))
    draw(frames[0])
    if place is None:
        plt.close(figure)  # or a notebook would show a still as well
    return Film(figure, draw, frames, interval=_MILLISECONDS)


def _layouts(graphs: Sequence[networkx.Graph]) -> list[dict[Hashable, np.ndarray]]:
    """Positions for each frame, starting from those of the frame before, so that people move little.

    Everybody has a weak tie to an invisible hub, which keeps unconnected people from drifting out of view.
    """
    found, places, hub = [], dict[Hashable, np.ndarray](), object()
    for graph in graphs:
        pulled = networkx.Graph(graph.edges)
        pulled.add_weighted_edges_from((hub, person, 0.03) for person in graph)
        known = {node: places[node] for node in pulled if node in places} or None
        places = networkx.spring_layout(pulled, pos=known, iterations=_MOVING if known else _SETTLING, seed=0)
        found.append(places)
    return found
