"""ergm's terms, built from a parsed formula with ergm's arguments, defaults and names."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from jaxepi import checks
from jaxepi.arrays.kinds import Array
from jaxepi.network.formula import constants, expressions, groups, terms
from jaxepi.network.formula.constants import flag, spelled
from jaxepi.network.formula.filters import filtered
from jaxepi.network.formula.others import not_offered
from jaxepi.network.formula.parser import Node, bind, parse
from jaxepi.network.formula.terms import OfCounts, Term
from jaxepi.network.law import Number, Reading, Several
from jaxepi.population import Population, require_population

Builder = Callable[[Node, Population], list[Term]]


@dataclass(frozen=True)
class OwnTerm:
    """A term from `pair_term` or `degree_term`, to pass in `terms=`."""

    name: str
    _build: Builder = dataclasses.field(repr=False)
    _code: str = dataclasses.field(repr=False)


def own_terms(given: OwnTerm | Iterable[OwnTerm]) -> tuple[OwnTerm, ...]:
    """The `terms=` argument, checked."""
    own = tuple(given) if isinstance(given, Iterable) else (given,)
    if not all(isinstance(term, OwnTerm) for term in own):
        raise TypeError("terms= takes a list of what pair_term and degree_term return. The formula goes in as text.")
    if len({term.name for term in own}) < len(own):
        raise ValueError("Two of the terms in terms= have the same name.")
    return own


def read_terms(
    formula: str, population: Population, own: tuple[OwnTerm, ...] = (), *, forming: bool = False
) -> tuple[Term, ...]:
    """A formula's terms. With `forming`, those that can only be monitored are refused."""
    require_population(population)
    builders: dict[str, Builder] = {**BUILDERS, **{term.name: term._build for term in own}}

    def built(call: Node) -> list[Term]:
        if call.kind not in ("name", "call") or call.word not in builders:
            raise call.error(not_offered(call.word) or checks.unknown("term", call.word, sorted(builders)))
        return builders[call.word](call, population)

    builders.setdefault("F", lambda call, population: filtered(call, population, built))
    read: list[Term] = []
    for node in parse(formula):
        offset = node.word == "offset"
        call = bind(node, "term", 1)["term"] if offset else node
        for term in built(call):
            if not term.names:
                raise call.error(f"{call.text[:80]} has no statistics: none of its levels is left.")
            if forming and (getattr(term, "within", False) or not getattr(term, "forms", True)):
                raise call.error(
                    f"{call.text[:80]} can be monitored, but cannot be in a formation formula. For clustering, use "
                    "gwesp, as in gwesp(0.25, fixed = TRUE), or nodematch on a household or another group."
                )
            read.append(dataclasses.replace(term, offset=offset))
    return tuple(read)


def degree_statistics(
    given: dict[str, Node],
    population: Population,
    stems: list[str],
    functions: Sequence[OfCounts],
    reach: int,
    dot: str = ".",
) -> list[Term]:
    """A degree term for each group of `given["by"]`. `dot` goes between the attribute and the label in names."""
    if "by" not in given:
        _need_groups(given)
        return [terms.Degrees(tuple(stems), tuple(functions), reach)]
    by = groups.read_groups(given["by"], population)
    chosen = by.choose(given.get("levels"))
    within = flag(given.get("homophily"))
    if within:
        names = [f"{stem}.homophily.{by.name}" for stem in stems]
        # ergm pools the levels that are left out, and they then match each other.
        index = np.where(by.index(chosen) < 0, len(chosen), by.index(chosen))
    else:
        names = [f"{stem}.{by.name}{dot}{by.labels[group]}" for group in chosen for stem in stems]
        index = by.index(chosen)
    return [terms.Degrees(tuple(names), tuple(functions), reach, by.factor, index, within)]


def _need_groups(given: dict[str, Node]) -> None:
    if "levels" in given or flag(given.get("homophily")):
        raise (given.get("levels") or given["homophily"]).error("This argument needs an attribute to group people by.")


def _plain(term: Term) -> Builder:
    def build(call: Node, population: Population) -> list[Term]:
        bind(call, "")
        return [term]

    return build


def _nodefactor(call: Node, population: Population) -> list[Term]:
    given = bind(call, "attr base levels", 1)
    by = groups.read_groups(given["attr"], population)
    if "base" in given and "levels" not in given:
        chosen = groups.without(given["base"], len(by.labels))
    else:
        chosen = by.choose(given.get("levels"), slice(0 if _is_null(call, "levels") else 1, None))
    names = tuple(f"nodefactor.{by.name}.{by.labels[group]}" for group in chosen)
    return [terms.NodeFactor(names, by.factor, by.index(chosen))]


def _nodematch(call: Node, population: Population) -> list[Term]:
    given = bind(call, "attr diff keep levels", 1)
    by = groups.read_groups(given["attr"], population)
    levels = given.get("levels") or given.get("keep")
    chosen = by.choose(levels)
    if flag(given.get("diff")):
        names = tuple(f"nodematch.{by.name}.{by.labels[group]}" for group in chosen)
        return [terms.NodeMatch(names, by.factor, by.index(chosen))]
    index = np.zeros(by.factor.size, np.int32) if levels is None else np.minimum(by.index(chosen), 0)
    return [terms.NodeMatch((f"nodematch.{by.name}",), by.factor, index)]


def _nodemix(call: Node, population: Population) -> list[Term]:
    given = bind(call, "attr base b1levels b2levels levels levels2", 1)
    refuse_bipartite(given)
    by = groups.read_groups(given["attr"], population)
    table, labels = by.mixing(call, given, slice(0 if _is_null(call, "levels2") else 1, None))
    return [terms.NodeMix(tuple(f"mix.{by.name}.{label}" for label in labels), by.factor, table)]


def refuse_bipartite(given: dict[str, Node]) -> None:
    """Refuse the arguments that ergm has for two-mode networks."""
    for name in ("b1levels", "b2levels"):
        if name in given:
            raise given[name].error(f"{name} is for bipartite networks. Use levels= or levels2=.")


def _is_null(call: Node, keyword: str) -> bool:
    return any(name == keyword and node.text == "NULL" for name, node in call.arguments)


def _nodecov(call: Node, population: Population) -> list[Term]:
    node = bind(call, "attr", 1)["attr"]
    if node.kind == "call":
        read = [(name, Number(expressions.numeric(node, population, name))) for name in groups.attribute_names(node)]
    else:
        read = [groups.read_number(node, population)]
    return [terms.NodeCov((f"nodecov.{name}",), number) for name, number in read]


def _absdiff(call: Node, population: Population) -> list[Term]:
    given = bind(call, "attr pow", 1)
    name, number = groups.read_number(given["attr"], population)
    power = constants.number(given["pow"]) if "pow" in given else 1.0
    if power <= 0:
        raise given["pow"].error("pow must be above 0.")
    return [terms.AbsDiff((f"absdiff{'' if power == 1 else spelled(power)}.{name}",), number, power)]


def _absdiffby(call: Node, population: Population) -> list[Term]:
    given = bind(call, "attr by assym", 3)
    (name, number), (side, by) = (groups.read_number(given[each], population) for each in ("attr", "by"))
    feature, function = Several((number, by)), functools.partial(_shifted_gap, constants.number(given["assym"]))
    # The upper bound is doubled, in case attributes move beyond their starting range.
    bounds = (0.0, 2 * terms.sampled_range(function, feature, population)[1])
    return [terms.PairFunction((f"absdiffby.{name}.{side}",), feature, function, bounds, ordered=True)]


def _shifted_gap(shift: float, x: Reading, y: Reading) -> Array:
    """As in EpiModel, the end with the lower row decides the sign of the shift, even if both are on one side."""
    return abs(x[0] - y[0] + shift * (1 - 2 * (x[1] == 1)))


def _between(low: float, high: float, degree: Array) -> Array:
    return (degree >= low) & (degree < high)


def _stars(k: int, degree: Array) -> Array:
    stars = degree
    for taken in range(1, k):
        stars = stars * (degree - taken) / (taken + 1)
    return stars


def _geometric(decay: float, degree: Array) -> Array:
    return math.exp(decay) * (1 - (-math.expm1(-decay)) ** degree)


def _degree(call: Node, population: Population) -> list[Term]:
    given = bind(call, "d by homophily levels", 1)
    degrees = constants.whole_numbers(given["d"])
    stems = [f"{'deg' if 'by' in given else 'degree'}{degree}" for degree in degrees]
    functions = [functools.partial(_between, degree, degree + 1) for degree in degrees]
    return degree_statistics(given, population, stems, functions, max(degrees))


def _degrange(call: Node, population: Population) -> list[Term]:
    given = bind(call, "from to by homophily levels", 1)
    lows = constants.whole_numbers(given["from"])
    highs = constants.numbers(given["to"]).ravel().tolist() if "to" in given else [math.inf]
    if len(lows) == 1 or len(highs) == 1:
        lows, highs = lows * len(highs), highs * len(lows)
    if len(lows) != len(highs) or not lows:
        raise call.error("from and to must have the same length, or one of them a single value.")
    ranges = [(low, high if high <= population.size else math.inf) for low, high in zip(lows, highs, strict=True)]
    if any(low >= high for low, high in zip(lows, highs, strict=True)):
        raise call.error("degrange counts degrees from `from` up to but not including `to`, so it needs from < to.")
    stems = [f"deg{low}+" if high == math.inf else f"deg{low}to{spelled(high)}" for low, high in ranges]
    functions = [functools.partial(_between, low, high) for low, high in ranges]
    reach = max(math.ceil(end) for ends in ranges for end in ends if end < math.inf)
    return degree_statistics(given, population, stems, functions, reach, dot="")


def _concurrent(call: Node, population: Population) -> list[Term]:
    functions = [functools.partial(_between, 2, math.inf)]
    return degree_statistics(bind(call, "by levels"), population, ["concurrent"], functions, 2, dot="")


def _kstar(call: Node, population: Population) -> list[Term]:
    given = bind(call, "k attr levels", 1)
    sizes = constants.whole_numbers(given["k"], 1, 100)
    functions = tuple(functools.partial(_stars, k) for k in sizes)
    if "attr" not in given:
        return degree_statistics(given, population, [f"kstar{k}" for k in sizes], functions, max(sizes))
    by = groups.read_groups(given["attr"], population)
    chosen = by.choose(given.get("levels"))
    index = np.where(by.index(chosen) < 0, len(chosen), by.index(chosen))
    return [terms.Degrees(tuple(f"kstar{k}.{by.name}" for k in sizes), functions, max(sizes), by.factor, index, True)]


def _gwdegree(call: Node, population: Population) -> list[Term]:
    given = bind(call, "decay fixed attr cutoff levels")
    decay = _fixed_decay(call, given)
    if "attr" in given:
        given["by"] = given["attr"]
    stem = f"gwdeg{'' if 'by' in given else '.fixed.'}{spelled(decay)}"
    return degree_statistics(given, population, [stem], [functools.partial(_geometric, decay)], 2)


def _fixed_decay(call: Node, given: dict[str, Node]) -> float:
    if "decay" not in given or not flag(given.get("fixed")):
        raise call.error(f"{call.word} needs a fixed decay, as in {call.word}(0.5, fixed = TRUE).")
    if not 0 <= (decay := constants.number(given["decay"])) <= 10:
        raise given["decay"].error("decay must be from 0 to 10.")
    return decay


def _gwesp(call: Node, population: Population) -> list[Term]:
    decay = _fixed_decay(call, bind(call, "decay fixed cutoff"))
    return [terms.SharedPartners((f"gwesp.fixed.{spelled(decay)}",), (functools.partial(_geometric, decay),), 1, True)]


def _esp(call: Node, population: Population) -> list[Term]:
    shared = constants.whole_numbers(bind(call, "d", 1)["d"])
    functions = tuple(functools.partial(_between, count, count + 1) for count in shared)
    return [terms.SharedPartners(tuple(f"esp{count}" for count in shared), functions)]


_TRIANGLES = _plain(terms.SharedPartners(("triangle",), (functools.partial(_stars, 1),), divisor=3))

BUILDERS: dict[str, Builder] = {
    "edges": _plain(terms.Edges(("edges",))),
    "meandeg": _plain(terms.Edges(("meandeg",), mean_degree=True)),
    "nodefactor": _nodefactor,
    "nodematch": _nodematch,
    "nodemix": _nodemix,
    "nodecov": _nodecov,
    "absdiff": _absdiff,
    "absdiffby": _absdiffby,
    "degree": _degree,
    "degrange": _degrange,
    "isolates": _plain(terms.Degrees(("isolates",), (functools.partial(_between, 0, 1),), 0)),
    "concurrent": _concurrent,
    "kstar": _kstar,
    "gwdegree": _gwdegree,
    "gwesp": _gwesp,
    "esp": _esp,
    "triangle": _TRIANGLES,
    "triangles": _TRIANGLES,
}
