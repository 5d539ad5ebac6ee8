"""The network step against full enumeration of the 1,024 networks on five people.

Each test compares the frequency of every network with its exact probability by Pearson's chi-square, and fails at
p < 1e-4.
"""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxepi.arrays.faults import Faults
from jaxepi.arrays.random import Stream
from jaxepi.compiling import executables
from jaxepi.network import law
from jaxepi.network.layer import FOREVER, NEVER, MoveContext, People, Setting, TieSlots
from jaxepi.network.sampling import tuning
from jaxepi.network.sampling.dynamics import ergm_dynamics
from jaxepi.population import Population, encode, labels

pytestmark = pytest.mark.optimised

AGE = np.array([20.0, 22.5, 27.0, 31.0, 40.0])
GROUP = np.array([0, 1, 0, 1, 1])
PEOPLE = Population({"age": AGE, "group": np.array(["a", "b"])[GROUP]})
A, B = np.array(list(itertools.combinations(range(5), 2))).T
NETWORKS = (np.arange(1024)[:, None] >> np.arange(10)) & 1
DEGREES = NETWORKS @ (np.eye(5, dtype=int)[A] + np.eye(5, dtype=int)[B])
HELD = 0b0000010001
DRAWS = 8000

FACTOR = law.Factor(("group",), (("a", "b"),))
MIX = np.array([[0.5, 0.0], [0.0, -0.4]])
PARTS = (law.Mix(FACTOR, MIX), law.Distance(law.Number("age"), -0.08), law.Linear(law.Number("age"), 0.01))
LOG_ODDS = -0.7 + MIX[GROUP[A], GROUP[B]] - 0.08 * abs(AGE[A] - AGE[B]) + 0.01 * (AGE[A] + AGE[B])
PERSISTS = 0.7

WEIGHTS = {
    "attributes only": None,
    "isolates and concurrency": np.array([-0.9, 0, -0.8, -0.8, -0.8]),
    "stars": np.array([0, 0, 0.3, 0.9, 1.8]),
    "at most two ties": np.array([0, 0, 0, -np.inf, -np.inf]),
}
CASES = [*list(WEIGHTS)[:2], *(pytest.param(name, marks=pytest.mark.long) for name in list(WEIGHTS)[2:])]

ADJACENT = np.zeros((1024, 5, 5), int)
ADJACENT[:, A, B] = ADJACENT[:, B, A] = NETWORKS
SHARED = 0.7 * np.exp(0.4) * (1 - (1 - np.exp(-0.4)) ** np.arange(8))  # gwesp(0.4), with a coefficient of 0.7
CLUSTERING = (NETWORKS * SHARED[(ADJACENT @ ADJACENT)[:, A, B]]).sum(1)


def tie_law(log_f, held, clustered):
    degree = None
    if log_f is not None:
        odds = np.exp(LOG_ODDS)
        field = np.bincount(A, odds, 5) + np.bincount(B, odds, 5)
        before = np.eye(5)[DEGREES[HELD]] if held else None
        degree = tuning.degree_weights(
            None, log_f[None], level=np.zeros(5, int), count=np.ones(5), field=field, before=before
        )
    return law.TieLaw(law.LogOdds(-0.7, PARTS), degree, 4.0, *(SHARED, law.TriadPlan(0.8, 300, 4)) * clustered)


def dynamics_for(log_f, changing, clustered=False):
    persistence = law.LogOdds(np.log(PERSISTS / (1 - PERSISTS)))
    whole = law.LayerLaw(
        *(tie_law(log_f, held, clustered) for held in (False, True)), persistence, persistence, None, 5
    )
    # Planned for younger people, so that ages also lie outside the bins.
    planned = PEOPLE.assign(age=AGE / 2 + 10) if changing else PEOPLE
    return ergm_dynamics(whole, Setting(planned, changing=frozenset({"age"} if changing else ())))


def sample(dynamics, advance):
    columns = {name: np.pad(encode(PEOPLE, name), (0, 27)) for name in PEOPLE.attributes}
    people = People(jnp.arange(32) < 5, columns, labels(PEOPLE), jnp.arange(32))
    capacities = {name: 32 * 4 if name.endswith("neighbours") else 64 for name in dynamics.capacities()}
    held = np.pad(NETWORKS[HELD], (0, 54)) > 0
    last = TieSlots(jnp.asarray(np.pad(A, (0, 54))), jnp.asarray(np.pad(B, (0, 54))), jnp.where(held, FOREVER, NEVER))
    pair = np.zeros((32, 32), np.int32)
    pair[A, B] = 1 << np.arange(10)

    def one(replicate):
        stream, faults = Stream(*replicate), Faults()
        if advance:
            ties, time = dynamics.advance(last, MoveContext(stream, people, jnp.int32(2), capacities, faults)), 2
        else:
            ties, time = dynamics.start(last, MoveContext(stream, people, jnp.int32(1), capacities, faults)), 1
        code = jnp.asarray(pair)[ties.a, ties.b]
        return (code * (ties.end > time)).sum(), (code * (ties.end > time + 1)).sum(), faults.needs

    run = jax.jit(
        lambda: jax.lax.map(one, Stream.of_replicates(1, range(DRAWS)), batch_size=100),
        compiler_options=executables.options(jax.devices()[0]),
    )
    now, later, needs = run()
    assert all(need.max() <= capacities[name] for name, need in needs.items())
    return np.asarray(now), np.asarray(later)


def exact(log_f, allowed=True, clustering=0):
    log_weight = clustering + NETWORKS @ LOG_ODDS + (0 if log_f is None else log_f[DEGREES].sum(1))
    weight = np.exp(log_weight) * allowed
    return weight / weight.sum()


def assert_follows(networks, probability):
    observed, expected = np.bincount(networks, minlength=1024), probability * len(networks)
    assert len(observed) == 1024 and not observed[expected == 0].any()
    common, rare = expected >= 5, (expected > 0) & (expected < 5)
    observed, expected = (np.append(x[common], [x[rare].sum()] if rare.any() else []) for x in (observed, expected))
    assert stats.chisquare(observed, expected).pvalue > 1e-4


@pytest.mark.parametrize("name", CASES)
def test_first_network_has_the_cross_sectional_law(name):
    now, later = sample(dynamics_for(WEIGHTS[name], changing=False), advance=False)
    assert_follows(now, exact(WEIGHTS[name]))
    ties, survivors = NETWORKS[now].sum(), NETWORKS[later].sum()
    assert stats.binomtest(survivors, ties, PERSISTS).pvalue > 1e-4


@pytest.mark.parametrize("name", CASES)
def test_formation_has_the_law_conditional_on_last_steps_ties(name):
    now, _ = sample(dynamics_for(WEIGHTS[name], changing=True), advance=True)
    assert_follows(now, exact(WEIGHTS[name], allowed=np.arange(1024) & HELD == HELD))


@pytest.mark.long
@pytest.mark.parametrize(("name", "advance"), [("attributes only", False), ("isolates and concurrency", True)])
def test_clustering_has_its_law_too(name, advance):
    now, _ = sample(dynamics_for(WEIGHTS[name], changing=advance, clustered=True), advance)
    assert_follows(now, exact(WEIGHTS[name], np.arange(1024) & HELD * advance == HELD * advance, CLUSTERING))
