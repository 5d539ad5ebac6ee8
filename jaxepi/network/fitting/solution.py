"""Fitted coefficients, and the law that they give the sampler."""

from dataclasses import dataclass

import numpy as np

from jaxepi.network.fitting.specification import Specification
from jaxepi.network.formula.terms import Counted, Edges, SharedPartners, Summed, spans
from jaxepi.network.law import LayerLaw, LogOdds, Part, TieLaw, TriadPlan
from jaxepi.network.sampling import tuning
from jaxepi.network.sampling.degree_scaling import keeping_for
from jaxepi.network.within import OddsWithin

_MOST_SHARED = 512


@dataclass(frozen=True, eq=False)
class Profiles:
    """The mean field behind a draw, from which the sampler plans its sweeps. See `tuning.degree_weights`."""

    level: np.ndarray
    count: np.ndarray
    field: np.ndarray
    before: np.ndarray | None


@dataclass(frozen=True, eq=False)
class Draw:
    """The law of a cross-section, or of a step's new ties.

    Attributes:
        coefficients: (statistics,) on the cross-sectional scale: formation subtracts the log of each pair's duration.
        expected: about how many ties it gives.
        allowed: (levels, degrees) which degrees may occur; None without degree terms or bounds.
        profiles: the mean field; None without degree terms or bounds.
        triads: None without clustering.
        taper: as `TieLaw` has it.
    """

    coefficients: np.ndarray
    expected: float
    allowed: np.ndarray | None = None
    profiles: Profiles | None = None
    triads: TriadPlan | None = None
    taper: float | None = None


@dataclass(frozen=True, eq=False)
class Solution:
    """A fit. `formation` is None if ties last one step; `closed` lists the terms that forbid what they do not count.

    `model` names the model in which it meets its targets, if it has been refitted to one.
    """

    cross_section: Draw
    formation: Draw | None
    closed: tuple[int, ...]
    model: str | None = None


def layer_law(specification: Specification, solution: Solution) -> LayerLaw:
    """The `LayerLaw` of a fit, from which the sampler draws."""
    durations = specification.durations
    cross_section, formation = _tie_law(specification, solution.cross_section, solution.closed, LogOdds(0.0)), None
    if solution.formation is not None:
        rarer = durations.log_odds(-np.log(durations.values))
        formation = _tie_law(specification, solution.formation, solution.closed, rarer)
    crude, adjusted = (durations.log_odds(durations.persistence(adjusted=each)) for each in (False, True))
    eligible, size = specification.arguments["eligible"], len(specification.members)
    keeping = None
    if specification.arguments.get("keep_degree"):
        keeping = keeping_for(cross_section, specification.kept, specification.population, specification.members)
    return LayerLaw(cross_section, formation, crude, adjusted, eligible, size, keeping)


def _tie_law(specification: Specification, draw: Draw, closed: tuple[int, ...], extra: LogOdds) -> TieLaw:
    constant, shared = extra.constant, np.zeros(_MOST_SHARED)
    parts: list[Part] = [*extra.parts, *(block.part(np.array([-np.inf])) for block in specification.blocks)]
    for position, (term, span) in enumerate(spans(specification.terms)):
        coefficients = draw.coefficients[span]
        if isinstance(term, Edges):
            constant += float(coefficients[0]) * (2 / len(specification.members) if term.mean_degree else 1)
        elif isinstance(term, Counted):
            parts.append(term.part(coefficients, -np.inf if position in closed else 0.0))
        elif isinstance(term, Summed):
            parts.append(term.part(coefficients))
        elif isinstance(term, SharedPartners):
            shared += coefficients[0] * term.functions[0](np.arange(len(shared), dtype=float))
    degree = None
    if draw.allowed is not None and draw.profiles is not None:
        table = specification.degree_table(np.arange(draw.allowed.shape[1]))
        log_f = np.where(draw.allowed, table @ finite(draw.coefficients)[specification.of_degree], -np.inf)
        degree = tuning.degree_weights(specification.by, log_f, **vars(draw.profiles))
    odds = LogOdds(constant, tuple(parts))
    if specification.within is not None:
        odds = OddsWithin(constant, odds.parts, within=specification.within)
    return TieLaw(odds, degree, draw.expected, shared if draw.triads else None, draw.triads, draw.taper)


def finite(coefficients: np.ndarray) -> np.ndarray:
    """Coefficients with 0 in place of -inf. Where ties are allowed it only multiplies 0, which would give NaN."""
    return np.where(np.isinf(coefficients), 0, coefficients)
