"""Ties as users give them, turned into pairs of rows. Host code."""

from collections.abc import Collection, Hashable, Iterable
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from jaxepi import checks, messages
from jaxepi.population import Population, own_ids, require_population, rows_of
from jaxepi.readers.contacts import PAIR_NAMES

if TYPE_CHECKING:
    import networkx

EdgeList: TypeAlias = "Iterable[tuple[Hashable, Hashable]] | np.ndarray | pd.DataFrame | networkx.Graph"


def warn_of_unread(names: Collection[object]) -> None:
    """Say which of the things that a user has given about ties, such as their weights, are not used."""
    if len(names):
        messages.warn(f"Only the ends of the ties are read, not {checks.listing(names)}. Every tie counts alike.")


def pairs_of(population: Population, edges: Any, *, once: bool = True) -> np.ndarray:
    """(ties, 2) rows, the lower first, from pairs of ids, a table of them, or an undirected NetworkX graph."""
    require_population(population)
    nodes: list[Hashable] = []
    if hasattr(edges, "is_directed"):
        if edges.is_directed():
            raise ValueError("Ties have no direction. Pass graph.to_undirected().")
        warn_of_unread(dict.fromkeys(name for *_, about in edges.edges(data=True) for name in about))
        nodes, edges = list(edges), list(edges.edges())
    elif isinstance(edges, pd.DataFrame) and edges.shape[1] > 2:
        ends = next((list(pair) for pair in PAIR_NAMES if set(pair) <= set(edges)), list(edges))
        warn_of_unread(edges.columns.drop(ends))
        edges = edges[ends]
    try:
        given = np.asarray(edges) if hasattr(edges, "shape") else np.array(list(edges), object)
    except TypeError:
        raise TypeError("edges must be pairs of ids: an array of shape (ties, 2), a DataFrame or a graph.") from None
    if given.size and (given.ndim != 2 or given.shape[1] != 2):
        raise ValueError(f"edges must have shape (ties, 2), not {given.shape}. Keep the two columns of their ends.")
    given = given.reshape(-1, 2)
    ids = np.append(given, pd.Index(nodes, object, tupleize_cols=False)) if nodes else given.ravel()
    rows = rows_of(population, ids)
    if (rows < 0).any():
        at, known = int((rows < 0).argmax()), own_ids(population)
        place = f"Row {at // 2} of the ties has" if at < given.size else "The graph has the node"
        advice = (
            f"People are known by their row numbers, from 0 to {population.size - 1:,}. To use their own ids, make "
            "them with Population(..., ids=), which takes a column's name or the ids in the people's order"
            if known is None
            else f"The people's ids are {checks.listing(known[:5].tolist())}, and so on"
        )
        raise ValueError(f"{place} {ids[at : at + 1].tolist()[0]!r}, which is nobody's id. {advice}.")
    pairs = np.sort(rows[: given.size].reshape(-1, 2), axis=1)
    problems = {
        "ties somebody to themselves": pairs[:, 0] == pairs[:, 1],
        "repeats an earlier tie; ties have no direction, so list each once": once
        & pd.Index(pairs @ [population.size, 1]).duplicated(),
    }
    for problem, wrong in problems.items():
        if wrong.any():
            raise ValueError(f"Row {wrong.argmax()} of the ties, {given[wrong.argmax()].tolist()}, {problem}.")
    return pairs.astype(np.int32)
