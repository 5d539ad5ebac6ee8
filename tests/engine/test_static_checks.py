"""Code that would run and give a wrong answer is refused, and its right neighbours are not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from tests import laws


def half_leaving(size, output):
    """Those of even id leave at step 2. They are the old, and the infected."""
    even = np.arange(size) % 2 == 0
    people = je.Population({"age": np.where(even, 80.0, 20.0), "status": np.where(even, "i", "s"), "home": even * 1})
    layers = {"net": je.fixed_layer(people, [(1, 3)])}
    leave = [lambda sim: sim.remove(sim.ids % 2 == 0)]
    return je.Model(people, states=["s", "i"], layers=layers, processes=leave, outputs={"x": output})


WRONG = {
    "mean": lambda sim: sim["age"].mean(),
    "sum of a comparison": lambda sim: (sim["status"] == "i").sum(),
    "mean of a mask": lambda sim: sim.is_in("s").mean(),
    "mean degree": lambda sim: sim.degree().mean(),
    "least degree": lambda sim: sim.degree().min(),
    "all": lambda sim: sim.is_in("s").all(),
    "max": lambda sim: sim["age"].max(),
    "argmax": lambda sim: sim["age"].argmax(),
    "std": lambda sim: sim["age"].std(),
    "median": lambda sim: jnp.median(sim["age"]),
    "dot": lambda sim: sim["age"] @ sim["age"],
    "bincount": lambda sim: jnp.bincount(sim["home"], length=5)[1],
    "draws": lambda sim: sim.chance(0.5).sum(),
    "two axes": lambda sim: jnp.stack([sim["age"], sim["age"]]).sum(),
    "in a branch": lambda sim: lax.cond(sim.time > 1, lambda: sim["age"].sum(), lambda: 0.0),
    "in a loop": lambda sim: lax.fori_loop(0, 2, lambda _, total: total + sim["age"].sum(), 0.0),
}


@pytest.mark.parametrize("size", [32, 200, 300])
@pytest.mark.parametrize("name", WRONG)
def test_a_reduction_that_would_count_the_departed_is_refused_at_every_size(name, size):
    with pytest.raises(ValueError, match=r"In 'output x': .*sim\.mean"):
        half_leaving(size, WRONG[name])


@pytest.mark.parametrize("size", [32, 300])
def test_reductions_that_leave_them_out_are_right_at_every_size(size):
    def alive(sim):
        return sim.is_in("s", "i")

    right = [
        (lambda sim: sim.mean(sim["age"]), 20),
        (lambda sim: alive(sim).sum(), size / 2),
        (lambda sim: sim.is_in("i").any(), 0),
        (lambda sim: (alive(sim) * sim["age"]).sum() / alive(sim).sum(), 20),
        (lambda sim: jnp.where(alive(sim), sim["age"], 0).max(), 20),
        (lambda sim: jnp.where(alive(sim), -sim["age"], jnp.inf).min(), -20),
        (lambda sim: jnp.mean(sim["age"], where=alive(sim)), 20),
        (lambda sim: sim.degree().sum(), 2),
        (lambda sim: jnp.zeros(2).at[sim["home"]].add(alive(sim))[1], 0),
        (lambda sim: (sim.params.table + sim.time).sum(), 2 * size),
    ]
    outputs = {f"x{place}": output for place, (output, _) in enumerate(right)}
    model = half_leaving(size, lambda sim: 0).replace(outputs=outputs, parameters={"table": np.zeros(size)})
    runs = je.simulate(model, steps=2)
    assert [runs[name][0, 0, 1] for name in outputs] == [value for _, value in right]


def drawing(function):
    return je.Model(je.Population(size=4000), states=["s"], processes=[], attributes={"x": function})


def jitted_twice(sim):
    draw = jax.jit(lambda: sim.normal())
    return draw() + draw()


@pytest.mark.parametrize(
    "function",
    [
        lambda sim: lax.fori_loop(0, 10, lambda _, total: total + sim.normal(), jnp.zeros(4000)),
        lambda sim: lax.while_loop(lambda x: x[0] < 1, lambda x: x + sim.uniform(), jnp.zeros(4000)),
        lambda sim: lax.map(lambda _: jax.random.normal(sim.key(), (4000,)), jnp.arange(10)).sum(0),
        lambda sim: jax.vmap(lambda sd: sim.normal(0, sd))(jnp.ones(10)).sum(0),
        jitted_twice,
    ],
)
def test_a_draw_that_would_repeat_is_refused(function):
    with pytest.raises(ValueError, match="In 'attribute x': it draws inside a JAX loop.*Python loop"):
        drawing(function)


@pytest.mark.parametrize(
    "function",
    [
        lambda sim: sum(sim.normal() for _ in range(10)),
        lambda sim: lax.map(lambda key: jax.random.normal(key, (4000,)), jax.random.split(sim.key(), 10)).sum(0),
        lambda sim: lax.cond(sim.time > 0, lambda: sim.normal(0, 10**0.5), lambda: sim.uniform()),
    ],
)
def test_ten_normals_drawn_as_advised_have_a_variance_of_ten(function):
    laws.assert_mean(je.simulate(drawing(function), steps=1, histories="people").people()["x"].to_numpy() ** 2, 10)


def halves(size, **more):
    return je.Model(je.Population({"status": ["s", "i"] * (size // 2)}), states=["s", "i"], processes=[], **more)


def test_a_summary_multiplies_counts_as_assign_does():
    def force(r):
        return r["s_num"] * r["i_num"] / r["num"]

    summary = je.simulate(halves(100_000), steps=2, summary=lambda r: {"x": force(r).max()})
    assert summary["x"].item() == je.simulate(halves(100_000), steps=2).assign(x=force)["x"].max() == 25_000


@pytest.mark.parametrize("product", [lambda n: n * n, lambda n: n**2, lambda n: n * 50_000])
def test_a_product_of_counts_that_would_wrap_round_stops_the_run(product):
    outputs = {"x": lambda sim: product(sim.count(sim.is_in("s"))) / sim.count()}
    assert je.simulate(halves(100, outputs=outputs), steps=2)["x"].max() == product(50) / 100
    with pytest.raises(ValueError, match="In 'output x': a product of whole numbers"):
        je.simulate(halves(100_000, outputs=outputs), steps=2)


def leaving(output):
    people = je.Population({"age": np.arange(1, 21)})
    processes = [lambda sim: sim.remove(sim["age"] > 10)]
    return je.Model(people, states=["s"], processes=processes, outputs={"x": output})


@pytest.mark.parametrize(
    "output",
    [
        lambda sim: jnp.sort(sim["age"])[-1],
        lambda sim: jnp.argsort(sim.uniform())[0],
        lambda sim: jax.lax.top_k(sim["age"], 1)[0][0],
        lambda sim: jnp.cumsum(sim["age"])[-1],
        lambda sim: jnp.zeros(3, int).at[sim["age"] % 3].max(sim["age"])[0],
    ],
)
def test_the_departed_are_not_sorted_or_accumulated(output):
    with pytest.raises(ValueError, match="spare elements"):
        leaving(output)


def test_they_may_be_once_they_are_left_out():
    def ages_of_the_three_oldest(sim):
        ages = jnp.where(sim.is_in("s"), sim["age"], 0)
        return jnp.cumsum(ages[jnp.argsort(-ages)])[2]

    assert je.simulate(leaving(ages_of_the_three_oldest), steps=2)["x"].ravel().tolist() == [57, 27]


def test_draws_from_a_key_may_not_depend_on_the_capacity():
    leaving(lambda sim: jax.random.uniform(sim.key(), (*sim.ids.shape, 2))[:, 1])
    with pytest.raises(ValueError, match="axis of people or ties first"):
        leaving(lambda sim: jax.random.uniform(sim.key(), (2, *sim.ids.shape))[1])
