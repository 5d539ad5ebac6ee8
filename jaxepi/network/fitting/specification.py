"""What a layer is asked to be: its terms, targets, constraints and durations, read and checked."""

import itertools
import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxepi import checks, labelled, messages
from jaxepi.arrays.kinds import Level
from jaxepi.network.features import host_levels
from jaxepi.network.fitting.persistence import ByStatistic, Durations, read_durations
from jaxepi.network.formula import constants, groups
from jaxepi.network.formula.catalogue import OwnTerm, read_terms, refuse_bipartite
from jaxepi.network.formula.filters import respelled
from jaxepi.network.formula.others import not_offered
from jaxepi.network.formula.parser import bind, parse
from jaxepi.network.formula.terms import Degrees, NodeMix, SharedPartners, Term, spans, statistic_names
from jaxepi.network.law import Factor
from jaxepi.network.within import Within
from jaxepi.population import Population, columns_of, complete, labels

# These steer ergm's MCMC and leave the model as it is.
_HINTS = (".", "sparse", "strat")


@dataclass(frozen=True, eq=False)
class Specification:
    """A layer to fit.

    Attributes:
        arguments: those of `fit_network` that describe the layer, as JSON data.
        targets: (statistics,) NaN at offsets.
        offsets: (statistics,) 0 at the others.
        most_ties: the bound on everybody's degree, or None.
        blocks: terms that count the pairs that may not be tied.
        members: the rows of the people who may form ties.
        kept: the groups that each keep their mean degree, if several do.
        within: the groups that a contact matrix's ties stay within, if any.
    """

    population: Population
    arguments: dict[str, Any]
    own: tuple[OwnTerm, ...]
    terms: tuple[Term, ...]
    targets: np.ndarray
    offsets: np.ndarray
    most_ties: int | None
    blocks: tuple[NodeMix, ...]
    durations: Durations
    members: np.ndarray
    kept: Factor | None = None
    within: Within | None = None

    @cached_property
    def names(self) -> list[str]:
        return statistic_names(self.terms)

    @cached_property
    def degree_terms(self) -> list[tuple[Degrees, slice]]:
        return [(term, span) for term, span in spans(self.terms) if isinstance(term, Degrees)]

    @cached_property
    def of_degree(self) -> np.ndarray:
        """(statistics,) which are sums over people, and not over ties."""
        return np.array([isinstance(term, Degrees) for term in self.terms for _ in term.names])

    @cached_property
    def of_triads(self) -> np.ndarray:
        """(statistics,) which are of clustering."""
        return np.array([isinstance(term, SharedPartners) for term in self.terms for _ in term.names])

    @cached_property
    def unclustered(self) -> "Specification":
        """The same layer without its terms of clustering."""
        terms, others = tuple(term for term in self.terms if not isinstance(term, SharedPartners)), ~self.of_triads
        return replace(self, terms=terms, targets=self.targets[others], offsets=self.offsets[others])

    @property
    def dependent(self) -> bool:
        """Whether degree terms or a bound on degree make the layer dyad-dependent."""
        return bool(self.degree_terms) or self.most_ties is not None

    @property
    def refined(self) -> bool:
        """Whether formation is fitted apart from the cross-section."""
        return self.arguments["refine"] and self.durations.lasting

    @cached_property
    def _degree_factors(self) -> list[Factor]:
        return list(dict.fromkeys(term.feature for term, _ in self.degree_terms if term.feature is not None))

    @cached_property
    def by(self) -> Factor | None:
        """The factor that crosses those of all the degree terms."""
        return Factor.crossing(self._degree_factors) if self._degree_factors else None

    @cached_property
    def levels(self) -> np.ndarray:
        """(members,) each one's level of `by`."""
        if self.by is None:
            return np.zeros(len(self.members), int)
        return host_levels(self.by, self.population)[self.members]

    @property
    def reach(self) -> int:
        """The highest degree that a term singles out."""
        return max((term.reach for term, _ in self.degree_terms), default=0)

    def degree_table(self, degrees: np.ndarray) -> np.ndarray:
        """(levels, degrees, degree statistics) what a person of each level of `by` and degree adds."""
        sizes = [factor.size for factor in self._degree_factors]
        digits = dict(zip(self._degree_factors, np.indices(sizes).reshape(len(sizes), math.prod(sizes)), strict=True))
        tables = [np.zeros((math.prod(sizes), len(degrees), 0))]
        for term, _ in self.degree_terms:
            group = term.index[np.zeros(math.prod(sizes), int) if term.feature is None else digits[term.feature]]
            values = term.table(degrees)
            if not np.isfinite(values).all():
                raise ValueError(f"Term {term.names[0]} is not finite at every degree from 0 to {degrees.max():,}.")
            for each in range(len(term.names) // len(term.functions)):
                tables.append((group == each)[:, None, None] * values)
        return np.concatenate(tables, axis=2)


def specify(
    population: Population,
    own: tuple[OwnTerm, ...],
    *,
    formation: str,
    targets: ByStatistic,
    duration: ByStatistic,
    departure_rate: float = 0.0,
    dissolution: str | None = None,
    constraints: str | None = None,
    offsets: ByStatistic | None = None,
    eligible: str | None = None,
    refine: bool = True,
    keep_degree: bool | str = False,
) -> Specification:
    """Read the arguments of `fit_network`."""
    terms = read_terms(formation, population, own, forming=True)
    names = np.array(statistic_names(terms), object)
    fixed = np.array([term.offset for term in terms for _ in term.names])
    if len(set(names)) < len(names):
        twice = pd.Index(names)[pd.Index(names).duplicated()][0]
        raise ValueError(f"The formula has {twice!r} twice, and the two are collinear. Drop one.")
    if not isinstance(refine, bool | np.bool_):
        raise TypeError(f"refine must be True or False, not {refine!r}.")
    all_targets, all_offsets = np.full(len(names), np.nan), np.zeros(len(names))
    all_targets[~fixed] = _by_name("target", targets, names[~fixed].tolist())
    all_offsets[fixed] = _by_name("offset", offsets, names[fixed].tolist())
    for name, target, offset, is_fixed in zip(names, all_targets, all_offsets, fixed, strict=True):
        if not is_fixed and not np.isfinite(target):
            raise ValueError(f"The target for {name} must be a finite number, not {target}.")
        if not offset < np.inf:
            raise ValueError(f"The offset for {name} must be a number or -inf, not {offset}.")
    durations = read_durations(population, duration, departure_rate, dissolution)
    arguments = {
        "formation": formation,
        "targets": all_targets[~fixed].tolist(),
        "duration": durations.values[: durations.given].tolist(),
        "departure_rate": float(departure_rate),
        "dissolution": dissolution,
        "constraints": constraints,
        "offsets": all_offsets[fixed].tolist(),
        "eligible": eligible,
        "refine": bool(refine),
    }
    kept = _kept(keep_degree, population)
    arguments |= {"keep_degree": keep_degree if kept else True} if keep_degree else {}
    most_ties, blocks = _constraints(constraints, population)
    members = _members(population, eligible)
    return Specification(
        population, arguments, own, terms, all_targets, all_offsets, most_ties, blocks, durations, members, kept
    )


def warn_of_order(specification: Specification, targets: ByStatistic, duration: ByStatistic) -> None:
    """Warn if numbers that are given by position would have meant other groups in jaxepi 0.1.0."""
    population, arguments = specification.population, specification.arguments
    if not (text := {name: x for name, x in labels(population).items() if all(isinstance(y, str) for y in x)}):
        return
    columns = dict(columns_of(population))
    for name in (name for name, levels in text.items() if labelled.order_has_changed(levels)):
        columns[name] = columns[name].cat.reorder_categories(sorted(map(str, text[name]), key=labelled.by_code_point))
    before = groups.OldOrder(pd.DataFrame(columns))
    for block, earlier in zip(specification.blocks, _constraints(arguments["constraints"], before)[1], strict=True):
        if _blocked(block) != _blocked(earlier):
            messages.warn(
                f"{block.names[0]} goes by position. Levels are sorted as in R, and jaxepi 0.1.0 blocked other pairs."
            )
    formulas = {"targets": (arguments["formation"], targets), "duration": (arguments["dissolution"], duration)}
    for what, (formula, values) in formulas.items():
        if formula is None or isinstance(values, Mapping) or labelled.has_names(values):
            continue
        now, then = (statistic_names(read_terms(formula, x, specification.own)) for x in (population, before))
        if now != then:
            messages.warn(
                f"{what} goes by position, and its statistics are {checks.listing(now)}. Levels are sorted as in R, "
                f"and jaxepi 0.1.0 had {checks.listing(then)}. Check the order, or give the values by name."
            )


def _blocked(term: NodeMix) -> set[frozenset[tuple[Level, ...]]]:
    levels = list(itertools.product(*term.feature.values))
    return {frozenset((levels[i], levels[j])) for i, j in np.argwhere(term.index >= 0)}


def _by_name(kind: str, given: Any, names: list[str]) -> np.ndarray:
    """One number for each name, from a sequence in order or from a mapping."""
    if isinstance(given, Mapping) or labelled.has_names(given):
        pairs = labelled.as_mapping(given, f"{kind}s").items()
        named = {}
        for key, value in pairs:
            spellings = (respelled(each, names) for each in (f"offset({key})", key))
            if (name := next((each for each in spellings if each in names), key)) in named:
                raise ValueError(f"{kind}s has {name!r} twice, in two spellings. Keep one.")
            named[name] = value
        given = labelled.in_order(named, names, "statistic", kind)
    try:
        listed = [] if given is None else [given] if isinstance(given, str | numbers.Real) else given
        values = np.atleast_1d(np.asarray(listed, float))
    except (TypeError, ValueError):
        raise TypeError(f"{kind}s must be numbers, in the formula's order or by name, not {given!r}.") from None
    if values.shape != (len(names),):
        wanted = f"{len(names)} {kind}{'s' * (len(names) != 1)}" + (f", for {checks.listing(names)}" if names else "")
        found = values.size if values.ndim == 1 else f"an array of shape {values.shape}"
        raise ValueError(f"The formula needs {wanted}, but {kind}s has {found}.")
    return values


def _constraints(formula: str | None, population: Population) -> tuple[int | None, tuple[NodeMix, ...]]:
    bounds, blocks = [], []
    for call in [] if formula is None else parse(formula):
        if call.word == "bd":
            given = bind(call, "attribs maxout maxin minout minin")
            if set(given) != {"maxout"}:
                raise call.error("bd takes maxout alone, by name, as in bd(maxout = 2).")
            bounds.append(constants.whole_number(given["maxout"], 1))
        elif call.word == "blocks":
            given = bind(call, "attr b1levels b2levels levels levels2", 1)
            refuse_bipartite(given)
            by = groups.read_groups(given["attr"], population)
            table, _ = by.mixing(call, given, slice(0))
            blocks.append(NodeMix((f"blocks.{by.name}",), by.factor, np.minimum(table, 0)))
        elif call.word not in _HINTS:
            raise call.error(not_offered(call.word) or checks.unknown("constraint", call.word, ["bd", "blocks"]))
    return min(bounds, default=None), tuple(blocks)


def _kept(keep_degree: object, population: Population) -> Factor | None:
    if isinstance(keep_degree, bool | np.bool_):
        return None
    if not isinstance(keep_degree, str):
        raise TypeError(f"keep_degree is True, False or the name of an attribute, not {keep_degree!r}.")
    if keep_degree.startswith("~"):
        return groups.read_groups(parse(f"groups({keep_degree})")[0].operands[0], population).factor
    return groups.factor_of([keep_degree], population)


def _members(population: Population, eligible: str | None) -> np.ndarray:
    members = np.arange(population.size)
    if eligible is not None:
        if not isinstance(eligible, str):
            raise TypeError("eligible must be the name of a boolean attribute. Add one with population.assign.")
        column = complete(population, eligible)
        if column.dtype != bool:
            raise TypeError(f"eligible names {eligible!r}, which must hold True and False, not {column.dtype}.")
        members = members[column.to_numpy()]
    if len(members) < 2:
        raise ValueError(f"A layer needs at least 2 people who may form ties, and has {len(members)}.")
    return members
