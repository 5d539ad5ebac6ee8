"""Fitting a layer to target statistics."""

import dataclasses
from collections.abc import Iterable

import numpy as np

from jaxepi import checks, machine, messages
from jaxepi.network.fitting.cells import tabulate
from jaxepi.network.fitting.clustering import fit_clustered
from jaxepi.network.fitting.correction import corrected
from jaxepi.network.fitting.estimation import Estimate, Estimator, estimator_for
from jaxepi.network.fitting.fitted import FittedLayer
from jaxepi.network.fitting.persistence import ByStatistic
from jaxepi.network.fitting.solution import Solution, layer_law
from jaxepi.network.fitting.specification import Specification, specify, warn_of_order
from jaxepi.network.fitting.support import restrict
from jaxepi.network.formula.catalogue import OwnTerm, own_terms
from jaxepi.network.layer import Setting, rule_of
from jaxepi.population import Population

MOST_STATISTICS = 2_000


@machine.own_settings(on_cpu=True)
def fit_network(
    population: Population,
    formation: str,
    targets: ByStatistic,
    duration: ByStatistic,
    *,
    departure_rate: float = 0.0,
    dissolution: str | None = None,
    constraints: str | None = None,
    offsets: ByStatistic | None = None,
    eligible: str | None = None,
    terms: Iterable[OwnTerm] = (),
    refine: bool = True,
    seed: int = 0,
    keep_degree: bool | str = False,
) -> FittedLayer:
    """Fit a layer of ties, a separable temporal ERGM, whose statistics average the targets.

    Args:
        population: the people.
        formation: ergm terms, such as `'edges + concurrent + absdiff("age")'`.
        targets: the mean of each statistic that is not an offset, in the formula's order or by name. A target of 0
            forbids what the statistic counts.
        duration: the mean number of steps that a tie lasts, from 1 up. With `dissolution`, one for each of its
            statistics, in order or by name, where the first is for the ties that the others leave out.
        departure_rate: the mean probability that a person leaves in a step. In a model with departures, ties end that
            much less often by themselves, and so keep their duration.
        dissolution: durations that differ, as in `'offset(edges) + offset(nodematch("group"))'`.
        constraints: `bd(maxout = k)` and `blocks(...)`, joined by `+`.
        offsets: the coefficient of each statistic inside `offset()`; `-inf` forbids.
        eligible: a boolean attribute that says who may form ties. The others count in no statistic.
        terms: your own terms, from `pair_term` and `degree_term`.
        refine: whether the dynamic network meets the targets in the long run. Without it, formation takes the
            cross-sectional coefficients less the log of the duration, as in EpiModel, and may miss by several per cent.
        seed: for the simulations that fit gwesp, or correct the fit of a small or dense network with degree terms.
        keep_degree: whether to keep the mean degree as the make-up of the population changes, and not its size alone.
            The name of an attribute keeps the mean degree of each of its levels.

    Raises:
        ValueError: if terms are collinear or targets are out of reach. The message names them.

    Examples:
        >>> people = je.Population({"sex": ["f", "m"] * 50})
        >>> layer = je.fit_network(people, 'edges + nodematch("sex")', targets=[40, 10], duration=20)
        >>> layer.coefficients.round(2).to_dict()
        {'edges': -4.41, 'nodematch.sex': -1.09}
    """
    seed = checks.seed(seed)
    specification = specify(
        population,
        own_terms(terms),
        formation=formation,
        targets=targets,
        duration=duration,
        departure_rate=departure_rate,
        dissolution=dissolution,
        constraints=constraints,
        offsets=offsets,
        eligible=eligible,
        refine=refine,
        keep_degree=keep_degree,
    )
    warn_of_order(specification, targets, duration)
    if len(specification.names) > MOST_STATISTICS:
        raise ValueError(f"A fit takes at most {MOST_STATISTICS:,} statistics, not {len(specification.names):,}.")
    with messages.if_slow(lambda: f"fitting {' '.join(formation.split())[:60]} among {population.size:,} people."):
        layer = FittedLayer(specification, solution := _solve(specification, seed))
    if (formed := solution.formation) and formed.taper:
        messages.say(
            f"with these targets and durations, the network would run away to a dense state once chance took it past "
            f"{formed.taper * len(specification.members):,.0f} ties, so formation is tapered beyond that. A bound on "
            "degree, such as constraints='bd(maxout = 4)', would make that needless."
        )
    if keep_degree:
        rule_of(layer).dynamics(Setting(population))  # A layer that cannot keep its degrees is refused now.
    return layer


def _solve(specification: Specification, seed: int) -> Solution:
    if specification.of_triads.all():
        raise ValueError("gwesp needs another term beside it, such as edges.")
    estimator = estimator_for(specification)
    support = estimator.support
    if specification.of_triads.any():
        return fit_clustered(specification, estimator, seed)
    cross_section = _with_sampling_error(estimator, estimator.cross_section())
    cross_section = corrected(
        estimator,
        cross_section,
        lambda draw: layer_law(specification, Solution(draw, None, support.closed)),
        dynamic=False,
        seed=seed,
    )
    if not specification.durations.lasting:
        return Solution(cross_section.draw, None, support.closed)
    formation = estimator.formation(cross_section)
    if specification.refined:
        formation = corrected(
            estimator,
            formation,
            lambda draw: layer_law(specification, Solution(cross_section.draw, draw, support.closed)),
            dynamic=True,
            seed=seed,
        )
    return Solution(cross_section.draw, formation.draw, support.closed)


def _with_sampling_error(estimator: Estimator, estimate: Estimate) -> Estimate:
    """If the cells only sample the pairs, estimate that error from a second sample and add it to `error_sd`."""
    if estimator.cells.exact:
        return estimate
    specification, support = estimator.specification, estimator.support
    second = Estimator(specification, restrict(specification, tabulate(specification, shift=0.37), support), support)
    difference = np.where(support.free, np.abs(second.expected(estimate) - estimate.aim), 0)
    return dataclasses.replace(estimate, error_sd=estimate.error_sd + difference)
