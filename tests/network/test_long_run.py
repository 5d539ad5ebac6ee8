"""Layers of real sizes, drawn as their fits plan it, against a plain sequential sampler and against ergm."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.arrays import random
from jaxepi.network.layer import rule_of
from tests.laws import P_VALUE, Z, assert_frequencies, error_of_long_run_mean
from tests.network.examples import CLUSTERING, people

CHAINS = 32


def assert_on_target(table, precision, errors):
    """Within Z standard errors: the relative one that the manual states for the fit, and those of the run's means.

    A run that varies less than `errors` allow is held to its own.
    """
    table = table.dropna(subset="target")
    error = np.hypot(precision * table["target"], np.minimum(table["se"], errors))
    assert (abs(table["mean"] - table["target"]) < Z * error).all(), table


def errors_by_ergm(names, duration, steps, replicates):
    """From the spread of ergm's clustered networks. Ties forget more slowly as their variance exceeds their mean."""
    case = CLUSTERING["fits"][0]
    memory = duration * case["sd"]["edges"] ** 2 / case["mean"]["edges"]
    return [error_of_long_run_mean(case["sd"][name], memory, steps, replicates) for name in names]


def sequential(log_odds, log_f, duration, ties, steps):
    """(chains, 5) the mean numbers of ties and of people with 0 to 3, after five durations.

    A step's new ties sit in slots. Each Metropolis move fills an empty slot with a random pair, or empties a full one.
    """
    size, new, held = len(log_odds), round((rate := ties / duration) + 7 * rate**0.5) + 3, 2 * ties + 40
    log_odds, slope = jnp.asarray(log_odds + np.log(size**2 / 2)), jnp.asarray(np.diff(log_f))

    def move(state, draw):
        (a, b, degree, filled), (slot, x, y, u) = state, draw
        full = a[slot] >= 0
        x, y = jnp.where(full, a[slot], jnp.minimum(x, y)), jnp.where(full, b[slot], jnp.maximum(x, y))
        gain = log_odds[x, y] + slope[degree[x] - full] + slope[degree[y] - full] - jnp.log(new - filled + full)
        moves = jnp.where(full, u < -gain, (u < gain) & (x != y) & ~((a == x) & (b == y)).any())
        change = moves * (1 - 2 * full)
        a, b = (end.at[slot].set(jnp.where(full != moves, value, -1)) for end, value in ((a, x), (b, y)))
        return (a, b, degree.at[jnp.stack([x, y])].add(change), filled + change), None

    def step(state, key):
        (a, b, degree), keys, moves = state, jax.random.split(key, 4), 30 * new
        ends = jax.random.randint(keys[0], (2, moves), 0, size)
        draws = (jax.random.randint(keys[1], moves, 0, new), *ends, -jax.random.exponential(keys[2], moves))
        a, b, _, _ = jax.lax.scan(move, (a, b, degree, 0), draws)[0]
        kept = (a >= 0) & ((jnp.arange(len(a)) < new) | (jax.random.uniform(keys[3], a.shape) > 1 / duration))
        order = jnp.argsort(kept)
        a, b = (jnp.where(kept, end, -1)[order] for end in (a, b))
        degree = jnp.zeros(size, int).at[jnp.append(a, b)].add(jnp.tile(a >= 0, 2))
        return (a, b, degree), jnp.array([kept.sum(), *((degree == k).sum() for k in range(4))])

    start = (jnp.full(new + held, -1), jnp.full(new + held, -1), jnp.zeros(size, int))
    keys = jax.random.split(jax.random.key(0), (CHAINS, 5 * duration + steps))
    seen = jax.jit(jax.vmap(lambda own: jax.lax.scan(step, start, own)[1]))(keys)
    assert seen[..., 0].max() < held
    return np.asarray(seen)[:, 5 * duration :].mean(1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("formula", "targets", "duration", "most", "how"),
    [
        ("edges + concurrent", [105, 24], 100, None, "no sweeps"),
        ('edges + concurrent + absdiff("age")', [120, 30, 600], 10, None, "sweeps"),
        ('edges + nodematch("group")', [180, 126], 20, 2, "sweeps"),
        ("edges + concurrent", [120, 25], 5, None, "pairing"),
    ],
)
@pytest.mark.optimised
def test_the_long_run_is_that_of_a_sequential_sampler(formula, targets, duration, most, how):
    crowd = people(300)
    layer = je.fit_network(crowd, formula, targets, duration, constraints=most and f"bd(maxout = {most})")
    planned = rule_of(layer).law.formation.degree
    assert how == ("pairing" if planned.pairing is not None else "sweeps" if planned.sweeps else "no sweeps")
    given, age, group, degree = layer.formation_coefficients, crowd["age"], crowd["group"], np.arange(40)
    log_odds = given["edges"] + given.get("absdiff.age", 0) * abs(age[:, None] - age)
    log_odds = log_odds + given.get("nodematch.group", 0) * (group[:, None] == group)
    log_f = given.get("concurrent", 0) * (degree > 1) - 50.0 * np.maximum(degree - (most or 99), 0)
    reference = sequential(log_odds, log_f, duration, targets[0], 50 * duration)
    options = {"replicates": 128, "steps": 105 * duration, "burn_in": 5 * duration}
    found = je.diagnose(layer, monitor="degree(0:3)", **options).formation.iloc[[0, -4, -3, -2, -1]]
    error = np.sqrt(found["se"] ** 2 + reference.var(0, ddof=1) / CHAINS)
    assert (abs(found["mean"] - reference.mean(0)) <= stats.t.isf(P_VALUE / 2, CHAINS - 1) * error).all()


@pytest.mark.optimised
@pytest.mark.long
def test_paired_draws_meet_their_targets():
    """The mean field gives these coefficients with no simulation, so this holds the draw to the model's own law."""
    layer = je.fit_network(people(300), "edges + concurrent", [120, 25], 1)
    assert rule_of(layer).law.cross_section.degree.pairing is not None
    assert (je.diagnose(layer, replicates=64, steps=500).formation["z"].abs() < Z).all()


def test_a_permutation_is_one_and_favours_no_pairing():
    streams = random.Stream.of_replicates(0, np.arange(6000))
    images = np.asarray(jax.vmap(lambda each: random.permuted(each, jnp.arange(50), jnp.int32(46)))(streams))[:, :46]
    assert (np.sort(images) == np.arange(46)).all()
    for first, second in itertools.pairwise(range(3)):
        assert_frequencies(np.bincount((images[:, first] - images[:, second]) % 46)[1:], np.ones(45))


@pytest.mark.long
@pytest.mark.optimised
def test_short_ties_that_would_run_away_are_tapered_and_the_user_is_told(notes, tmp_path):
    """These targets lie so near the tipping point that the mean field's slopes have the wrong sign."""
    layer = je.fit_network(je.Population(size=300), "edges + concurrent", [120, 25], 1.5)
    assert [text for text in notes if "tapered" in text]
    layer.save(tmp_path / "layer")
    assert "tapered" in repr(layer := je.load(tmp_path / "layer"))
    found = je.diagnose(layer, replicates=128, steps=4200, burn_in=200).formation
    assert found.loc["edges", "sd"] < 25
    # The fit expects a tapered layer to linger for 16 durations.
    assert_on_target(found, np.array([0.003, 0.02 / 25**0.5]), error_of_long_run_mean(25, 16 * 1.5, 4000, 128))


@pytest.mark.long
@pytest.mark.parametrize(("number", "duration"), [(0, 50), (1, 1)])
@pytest.mark.optimised
def test_clustered_layers_have_the_coefficients_of_ergm_and_keep_their_targets(number, duration, tmp_path):
    """The second model is close to degenerate, and its long run takes many minutes to fit."""
    case = CLUSTERING["fits"][number]
    layer = je.fit_network(people(case["size"]), case["formation"], case["targets"], duration)
    for name, value in case["coefficients"].items():
        assert abs(layer.coefficients[name] - value) < 0.3 * case["standard_errors"][name]
    if duration == 1:
        return
    layer.save(tmp_path / "layer")
    layer = je.load(tmp_path / "layer")
    found = je.diagnose(layer, replicates=32, steps=60 * duration, burn_in=10 * duration).formation
    assert_on_target(found, 0.005, errors_by_ergm(found.index, duration, 50 * duration, 32))
    first = je.diagnose(layer, replicates=400, steps=1, monitor="triangle + isolates").formation
    for name in ("triangle", "isolates"):
        # ergm's means are of 200 networks.
        error = np.hypot(first.loc[name, "se"], case["sd"][name] / np.sqrt(200))
        assert abs(first.loc[name, "mean"] - case["mean"][name]) < Z * error


@pytest.mark.long
@pytest.mark.optimised
def test_clustering_stands_beside_degree_terms_and_constraints():
    crowd = people(400).assign(inside=np.arange(400) < 300)
    formula = 'edges + isolates + offset(nodematch("risk")) + gwesp(0.25, fixed = TRUE)'
    options = {"offsets": [0.5], "eligible": "inside", "constraints": "bd(maxout = 6)"}
    layer = je.fit_network(crowd, formula, [330, 30, 100], 10, **options)
    found = je.diagnose(layer, replicates=32, steps=500, burn_in=50, monitor="degrange(7)").formation
    # ergm's networks have as many ties, and more isolates and triangles, so they vary at least as much.
    assert_on_target(found, 0.005, errors_by_ergm(["edges", "isolates", "gwesp.fixed.0.25"], 10, 450, 32))
    assert found["mean"].iloc[-1] == 0


@pytest.mark.long
@pytest.mark.optimised
def test_a_degenerate_clustered_model_is_refused():
    with pytest.raises(ValueError, match="degenerate: triangles breed triangles"):
        je.fit_network(people(200), "edges + gwesp(2, fixed = TRUE)", [300, 500], 10)
