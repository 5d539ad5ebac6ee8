"""Targets and durations from an egocentric survey, after Krivitsky and Morris (2017).

A statistic is a sum over people of what each can report: their degree, or half of each of their ties. So its target is
the population's size times a weighted mean over the respondents, whose standard error follows by linearisation.
"""

import numbers
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi import bands, checks, machine, messages
from jaxepi.network import features
from jaxepi.network.fitting.persistence import dissolution_term, read_durations
from jaxepi.network.formula.catalogue import OwnTerm, own_terms, read_terms
from jaxepi.network.formula.groups import groups_of
from jaxepi.network.formula.statistics import contributions
from jaxepi.network.formula.terms import Degrees, Edges, NodeCov, NodeFactor, SharedPartners, Term, statistic_names
from jaxepi.network.law import Factor, Feature
from jaxepi.population import Population, complete, labels

_MOST_BALANCED_LEVELS = 30
_BOOLEANS = dict.fromkeys(("true", "t", "yes", "y", "1", "1.0"), True)
_BOOLEANS |= dict.fromkeys(("false", "f", "no", "n", "0", "0.0"), False)
_NO_ANSWER = re.compile(r"-\d+|9+[789]|777+|888+")
"""The numbers with which surveys write "don't know" and "refused"."""


@dataclass(frozen=True, repr=False)
class SurveyTargets:
    """What `survey_targets` found.

    Attributes:
        population: people like the respondents, each repeated in proportion to their weight.
        targets: by statistic, for that population.
        se: their standard errors.
        durations: by kind of tie, the mean `duration` in steps, its `se` and the number of `reports`. It is empty
            without the ages of ties.
        balance: for each two groups, the ties between them as the first `reported` them and as the second
            `reported_back`, the `balanced` number that the targets use, and the difference in standard errors, `z`.
    """

    population: Population
    targets: pd.Series
    se: pd.Series
    durations: pd.DataFrame
    balance: pd.DataFrame

    def __repr__(self) -> str:
        tables = [pd.concat([self.targets, self.se], axis=1), self.durations, self.balance]
        shown = (each.to_string(float_format="{:.5g}".format, max_rows=40) for each in tables if len(each))
        return "\n\n".join([f"Targets from a survey, for {self.population.size:,} people", *shown])


@machine.own_settings(on_cpu=True)
def survey_targets(
    respondents: pd.DataFrame,
    partners: pd.DataFrame,
    formation: str,
    size: int,
    *,
    id: str = "id",
    weight: str | None = None,
    tie_age: str | None = None,
    dissolution: str | None = None,
    terms: Iterable[OwnTerm] = (),
) -> SurveyTargets:
    """The targets and durations for `fit_network` that a survey of people's present partners gives.

    Groups often disagree about the ties between them. Each tie counts a half at each end, which takes their mean.

    Args:
        respondents: a row for each, with their attributes.
        partners: a row for each ongoing tie, with the partner's attributes under the same names.
        formation: ergm terms. Those of triangles need more than a respondent knows.
        size: the number of people that the targets are for.
        id: the column of both tables that names the respondent.
        weight: the column of `respondents` with their sampling weights; by default they are equal.
        tie_age: the column of `partners` with the age of each tie in steps, which is 0 in the step in which it formed.
            Ties end at a constant rate, so their mean duration is their mean age plus one step.
        dissolution: durations that differ, as `fit_network` takes it.
        terms: your own terms, from `pair_term` and `degree_term`.

    Examples:
        >>> respondents = pd.DataFrame({"id": [1, 2, 3, 4]})
        >>> partners = pd.DataFrame({"id": [1, 2, 2, 3], "weeks": [3, 10, 25, 38]})
        >>> found = je.survey_targets(respondents, partners, "edges + concurrent", size=1000, tie_age="weeks")
        >>> found.targets.to_dict(), found.durations["duration"].to_dict()
        ({'edges': 500.0, 'concurrent': 250.0}, {'edges': 20.0})
    """
    size = checks.whole_number("size", size, 2)
    sample = _Interviews(respondents, partners, id, weight)
    read = read_terms(formation, sample.egos, own_terms(terms))
    fitted = tuple(term for term in read if not term.offset)
    names = pd.Index(statistic_names(fitted), name="statistic")
    scale = np.array([1 if getattr(term, "mean_degree", False) else size for term in fitted for _ in term.names])
    mean, se = sample.ratio(np.concatenate([np.zeros((sample.egos.size, 0)), *map(sample.reported, fitted)], 1), 1)
    factors = (x for term in read if not isinstance(term, Degrees) for x in term.features if isinstance(x, Factor))
    balance = _balance(sample, list(dict.fromkeys(factors)), size)
    # Systematic sampling gives each respondent their share of the people, to within one.
    rows = np.searchsorted(sample.weight.cumsum(), (np.arange(size) + 0.5) / size)
    population = Population(sample.egos.to_frame().iloc[rows].reset_index(drop=True), size=size)
    _warn_of_lost_groups(sample, read, rows)
    targets, errors = (pd.Series(x * scale, names, name=name) for name, x in (("target", mean), ("se", se)))
    return SurveyTargets(population, targets, errors, _durations(sample, tie_age, dissolution), balance)


class _Interviews:
    """The two tables, checked. `ego` has each partner's respondent, and the weights add up to 1."""

    def __init__(self, respondents: pd.DataFrame, partners: pd.DataFrame, id: str, weight: str | None) -> None:
        for name, table in (("respondents", respondents), ("partners", partners)):
            if not isinstance(table, pd.DataFrame):
                raise TypeError(f"{name} must be a DataFrame, not {type(table).__name__}.")
        respondents, self.partners = (x.reset_index() if x.index.name == id else x for x in (respondents, partners))
        for name, table in (("respondents", respondents), ("partners", self.partners)):
            checks.require_known(f"column of {name} for id=:", id, table.columns)
        ids = pd.Index(respondents[id])
        if ids.has_duplicates or ids.hasnans or len(ids) < 2:
            raise ValueError(f"respondents needs two rows or more, and a different {id!r} in each.")
        self.ego = ids.get_indexer(self.partners[id])
        if (self.ego < 0).any():
            raise ValueError(
                f"partners has the {id} {self.partners[id][self.ego < 0].iloc[0]!r}, which no respondent has."
            )
        self.weight = np.ones(len(ids)) if weight is None else _amounts(respondents, weight, "respondents")
        if not self.weight.any():
            raise ValueError(f"Every weight in {weight!r} is 0.")
        self.weight, self._questioned = self.weight / self.weight.sum(), set[str]()
        self.egos = Population(
            respondents.drop(columns=[id, *filter(None, [weight])]).reset_index(drop=True), size=len(ids)
        )

    def ratio(self, top: np.ndarray, bottom: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        """The ratio of weighted sums over respondents, and its standard error."""
        bottom, count = np.broadcast_to(bottom, top.shape), len(top)
        ratio = self.weight @ top / (self.weight @ bottom)
        return ratio, np.sqrt(self.weight**2 @ (top - ratio * bottom) ** 2 * count / (count - 1)) / (
            self.weight @ bottom
        )

    def with_partners(self, read: Sequence[Feature], what: str, *, needed: bool = True) -> Population:
        """A population of the respondents followed by their partners, with the attributes that `read` uses.

        If those are not `needed` and `partners` lacks one, each partner gets their respondent's values.
        """
        columns, own = {}, self.egos.to_frame()
        names = [name for feature in read for name in features.attributes(feature)]
        factors = [x for feature in read for x in features.single(feature) if isinstance(x, Factor)]
        exact = [name for x in factors for at, name in enumerate(x.attributes) if not (x.banded and x.banded[at])]
        absent = [name for name in names if name not in self.partners]
        if absent and needed:
            raise ValueError(f"{what} needs the partners' {absent[0]!r}, and partners has no such column.")
        for name in names:
            theirs = own[name].iloc[self.ego] if absent else self._answers(name, is_level=name in exact)
            columns[name] = pd.concat([own[name], theirs], ignore_index=True)
        return Population(columns, size=len(own) + len(self.ego))

    def _answers(self, name: str, *, is_level: bool) -> pd.Series:
        """What partners have of an attribute, as values of the respondents' kind."""
        own, given = complete(self.egos, name), self.partners[name].astype(object)
        if levels := labels(self.egos).get(name):
            by_key = {bands.key(level): level for level in levels}
            spellings = {x: x if x in levels else by_key.get(bands.key(x)) for x in given.dropna().unique()}
            theirs, wanted = given.map(spellings).astype(own.dtype), "that no respondent has"
        elif own.dtype == bool:
            theirs, wanted = given.map(lambda x: _BOOLEANS.get(str(x).strip().lower())), "that is not yes or no"
        else:
            theirs = pd.to_numeric(given.map(lambda x: x if isinstance(x, numbers.Real) else str(x)), errors="coerce")
            theirs = theirs.astype(float).where(theirs.isin(own) if is_level else np.isfinite(theirs.astype(float)))
            wanted = "that no respondent has" if is_level else "that is not a number"
        if (wrong := theirs.isna()).any():
            raise ValueError(
                f"{wrong.sum():,} partners have a {name!r} that is missing or {wanted}, such as "
                f"{given[wrong].iloc[0]!r}. Impute or recode it: leaving them out would lose their ties."
            )
        if own.dtype.kind in "iuf" and name not in self._questioned:
            self._questioned.add(name)
            beyond = theirs[(theirs > own.max()) | (theirs < 0) & (own.min() >= 0)]
            if codes := [f"{x:g}" for x in beyond.unique() if _NO_ANSWER.fullmatch(f"{x:g}")]:
                messages.warn(
                    f"Some partners have the {name} {', '.join(codes)}, where respondents have {own.min():g} to "
                    f"{own.max():g}. It is taken as it stands: if it is a code for no answer, impute it."
                )
        return theirs.astype(bool) if own.dtype == bool else theirs

    def reported(self, term: Term) -> np.ndarray:
        """(respondents, statistics) each respondent's contribution to a term."""
        if isinstance(term, SharedPartners):
            raise ValueError(f"{term.names[0]} needs the ties among partners, which this kind of survey lacks.")
        count, of_degree = self.egos.size, isinstance(term, Degrees)
        if isinstance(term, Degrees) and not term.within:
            people = Population(
                self.egos.to_frame().iloc[np.append(np.arange(count), self.ego)].reset_index(drop=True),
                size=count + len(self.ego),
            )
        else:
            people = self.with_partners(term.features, term.names[0], needed=not isinstance(term, NodeFactor | NodeCov))
        rows, which, added = contributions(term, people, self.ego, count + np.arange(len(self.ego)))
        added = np.full(len(rows), 2.0) if isinstance(term, Edges) and term.mean_degree else added
        return self.summed(rows[rows < count], which[rows < count], added[rows < count], len(term.names)) / (
            2 - of_degree
        )

    def summed(self, rows: np.ndarray, which: np.ndarray, added: np.ndarray | None, columns: int) -> np.ndarray:
        return np.bincount(rows * columns + which, added, self.egos.size * columns).reshape(-1, columns)


def _warn_of_lost_groups(sample: _Interviews, terms: Iterable[Term], rows: np.ndarray) -> None:
    """Warn of a group so rare that the people, who are these `rows` of the respondents, have nobody in it."""
    read = (x for term in terms for feature in term.features for x in features.single(feature))
    for factor in dict.fromkeys(x for x in read if isinstance(x, Factor)):
        groups = groups_of(factor, sample.egos)
        level = groups.of_people(sample.egos)
        for lost in np.setdiff1d(level[(sample.weight > 0) & (level >= 0)], level[rows]):
            needed = int(np.ceil(1 / sample.weight[level == lost].sum()))
            messages.warn(
                f"Among {len(rows):,} people nobody has the {groups.name} {groups.labels[lost]}, which is rare, so its "
                f"targets cannot be fitted to them. Give a size of {needed:,} or more, or merge it with another group."
            )


def _amounts(table: pd.DataFrame, column: str, name: str) -> np.ndarray:
    checks.require_known(f"column of {name}:", column, table.columns)
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(float, na_value=np.nan)
    if (wrong := ~(np.isfinite(values) & (values >= 0))).any() or table[column].dtype.kind in "mM":
        raise ValueError(
            f"{column!r} needs a number from 0 up in every row, not {table[column].iloc[wrong.argmax()]!r}."
        )
    return values


def _durations(sample: _Interviews, tie_age: str | None, dissolution: str | None) -> pd.DataFrame:
    if tie_age is None:
        if dissolution is not None:
            raise ValueError("Durations come from the ages of ties, so dissolution needs tie_age.")
        return pd.DataFrame(columns=["duration", "se", "reports"])
    age = _amounts(sample.partners, tie_age, "partners")
    term = None if dissolution is None else dissolution_term(dissolution, sample.egos)
    kinds = read_durations(sample.egos, [2.0] * (1 + len(term.names if term else ())), 0.0, dissolution)
    both = sample.with_partners(kinds.term.features if kinds.term else (), "dissolution")
    kind = kinds.kinds(both, sample.ego, np.arange(sample.egos.size, both.size))
    ages, ties = (sample.summed(sample.ego, kind, x, len(kinds.values))[:, : kinds.given] for x in (age + 1, None))
    if not (reports := ties.sum(0)).all():
        raise ValueError(
            f"No tie of the kind {kinds.names[int(reports.argmin())]!r} is reported, so it has no duration."
        )
    mean, se = sample.ratio(ages, ties)
    index = pd.Index(kinds.names[: kinds.given], name="statistic")
    return pd.DataFrame({"duration": mean, "se": se, "reports": reports}, index)


def _balance(sample: _Interviews, factors: list[Factor], size: int) -> pd.DataFrame:
    """Compare what each two groups say of the ties between them, and tell the user of the worst disagreement."""
    rows = []
    for factor in factors:
        if factor.size > _MOST_BALANCED_LEVELS or not set(features.attributes(factor)) <= set(sample.partners):
            continue
        groups = groups_of(factor, sample.egos)
        count = len(groups.labels)
        level = groups.of_people(sample.with_partners([factor], ""))
        theirs = level[sample.egos.size :]
        each = size * sample.summed(sample.ego[theirs >= 0], theirs[theirs >= 0], None, count)
        for first, second in zip(*np.triu_indices(count, 1), strict=True):
            there, back = (each[:, to] * (level[: len(each)] == of) for of, to in ((first, second), (second, first)))
            mean, se = sample.ratio(np.column_stack([there, back, there - back]), 1)
            if mean.any():
                pair = (groups.name, groups.labels[first], groups.labels[second])
                rows.append((*pair, *mean[:2], mean[:2].mean(), mean[2] / max(se[2], 1e-300)))
    table = pd.DataFrame(rows, columns=["attribute", "first", "second", "reported", "reported_back", "balanced", "z"])
    apart = table[
        (table["z"].abs() > 2) | ((table["reported"] - table["reported_back"]).abs() > 0.1 * table["balanced"])
    ]
    if len(apart):
        worst = apart.loc[apart["z"].abs().idxmax()]
        messages.say(
            f"groups disagree about the ties between them. By {worst['attribute']}, {worst['first']} report "
            f"{worst['reported']:,.0f} ties with {worst['second']}, who report {worst['reported_back']:,.0f} "
            f"({abs(worst['z']):.1f} standard errors apart). The targets take the mean, as `balance` shows."
        )
    return table
