"""Scaling results from a model's population to the real one."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from jaxepi import checks, messages
from jaxepi.engine.step import ENDED
from jaxepi.results import frames
from jaxepi.results.design import Design
from jaxepi.results.replicates import Held, Piece, Replicates
from jaxepi.results.tally import Tally


class Scaled(Piece):
    """A piece with some outputs multiplied."""

    def __init__(self, piece: Piece, factors: Mapping[str, float]) -> None:
        self.runs, self._piece, self._factors = piece.runs, piece, factors

    def series(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        return {x: y * self._factors[x] if x in self._factors else y for x, y in self._piece.series(names).items()}

    def table(self, name: str) -> pd.DataFrame:
        return self._piece.table(name)


def scaled(design: Design, data: Replicates | Tally, size: float, also: frames.Names) -> Replicates | Tally:
    """`Results.scaled`."""
    size = checks.positive("The size of the real population", size)
    if design.scaling:
        raise ValueError(f"These results are scaled already. {design.scaling}")
    named = [frames.output(design, name) for name in checks.names(also)]
    if means := set(named) & set(design.means):
        raise ValueError(f"A mean does not grow with the population. Leave {checks.listing(means)} out of also=.")
    counts = tuple(dict.fromkeys([*design.counts, *named]))
    if not counts:
        raise ValueError("None of these outputs is known to count people. Name those to scale in also=.")
    known = {*counts, *design.means, ENDED}
    if also is None and (others := [name for name in design.outputs if name not in known]):
        messages.warn(
            f"Not scaled, as they may not be counts of people: {checks.listing(others)}. Name those that are in "
            "also=, or give also=[]."
        )
    factors = dict.fromkeys(counts, size / design.structure["size"])
    design = replace(design, counts=counts, scaled_to=size)
    if isinstance(data, Tally):
        return data.scaled(design, factors)
    pieces: Sequence[Piece] = [Scaled(piece, factors) for piece in data.pieces]
    if isinstance(held := data.pieces[0], Held):
        pieces = [replace(held, arrays=pieces[0].series(design.outputs))]
    return Replicates(design, pieces)
