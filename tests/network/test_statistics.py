import jax
import jax.numpy as jnp
import networkx as nx
import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi import storage
from jaxepi.arrays.faults import Faults
from jaxepi.network.fitting.fitted import restored_layer
from jaxepi.network.formula.statistics import monitor_for
from jaxepi.network.layer import People
from jaxepi.population import encode, labels
from tests.network.examples import STATISTICS, graph
from tests.results.made_up import results_of

PEOPLE, EDGES = graph()


def statistics(formula, people=PEOPLE, **options):
    return je.network_statistics(people, EDGES, formula, **options)


@pytest.mark.parametrize("formula", STATISTICS)
def test_names_order_and_values_are_ergms(formula):
    found = statistics(formula)
    assert found.index.tolist() == list(STATISTICS[formula])
    np.testing.assert_allclose(found, list(STATISTICS[formula].values()), rtol=1e-9)


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ('nodefactor("group", base = 2:3)', {"nodefactor.group.a": 99}),
        ('nodefactor("risk", levels = NULL)', {"nodefactor.risk.0": 118, "nodefactor.risk.1": 44}),
        ('nodefactor("risk", levels = 1)', {"nodefactor.risk.0": 118}),
        ('nodefactor("risk", levels = I(1))', {"nodefactor.risk.1": 44}),
        ("nodefactor(~group, levels = -LARGEST)", {"nodefactor.group.b": 31, "nodefactor.group.c": 32}),
        ('nodefactor("group", levels = c(T, F))', {"nodefactor.group.a": 99, "nodefactor.group.c": 32}),
        ('nodematch("group", levels = -1)', {"nodematch.group": 4}),
        ('nodemix("group", levels = c("c", "a"))', {"mix.group.c.a": 21, "mix.group.a.a": 31}),
        ('nodemix("group", levels2 = diag(c(T, F, T)))', {"mix.group.a.a": 31, "mix.group.c.c": 1}),
        ('nodemix("group", levels2 = matrix(c(3, 1), 1))', {"mix.group.a.c": 21}),
        (
            'nodemix("group", levels2 = matrix(c(NA, "x", "x", "x", "", NA, "x", NA, NA), 3))',
            {"mix.group.x": 37, "mix.group.b.b": 3},
        ),
        ('degrange(2, by = "sex")', {"deg2+.sexf": 21, "deg2+.sexm": 21}),
        ("degrange(0:1, 2)", {"deg0to2": 18, "deg1to2": 12}),
        ('degree(1, by = "sex", levels = "m")', {"deg1.sex.m": 6}),
        ('nodecov(c("age", "risk"))', {"nodecov.age": 6310, "nodecov.risk": 44}),
        ("edges + offset(isolates)", {"edges": 81, "offset(isolates)": 6}),
    ],
)
def test_level_rules_agree_with_the_reference_counts(formula, expected):
    assert list(statistics(formula).items()) == list(expected.items())


@pytest.mark.parametrize(
    ("formula", "name", "of_ties"),
    [
        (
            'nodecov(~ifelse(sex == "m", age / 2, -1))',
            'nodecov.ifelse(sex=="m",age/2,-1)',
            lambda p: np.where(p["sex"] == "m", p["age"] / 2, -1).sum(1),
        ),
        ("nodematch(~age %/% 10)", "nodematch.age%/%10", lambda p: np.ptp(p["age"] // 10, 1) == 0),
        (
            "nodefactor(~!(age > 40 | group %in% c('b', 'c')))",
            'nodefactor.!(age>40|group%in%c("b","c")).TRUE',
            lambda p: (p["age"] <= 40) & (p["group"] == "a"),
        ),
        (
            'F(~absdiff("age"), ~!nodematch("sex"))',
            'F(!nodematch("sex"))~absdiff.age',
            lambda p: np.ptp(p["age"], 1) * (p["sex"][:, 0] != p["sex"][:, 1]),
        ),
        ('F(~edges, ~absdiff("age") <= 5)', 'F(absdiff("age")<=5)~edges', lambda p: np.ptp(p["age"], 1) <= 5),
        ('older("age", "sex")', "older.age.sex", lambda p: np.diff(p["age"]) * np.diff(1 * (p["sex"] == "m"))),
    ],
)
def test_expressions_filters_and_terms_of_several_attributes(formula, name, of_ties):
    older = je.pair_term("older", lambda age1, age2, sex1, sex2: (age1 - age2) * (sex1 - sex2))
    expected = of_ties({each: PEOPLE[each][EDGES] for each in PEOPLE.attributes}).sum()
    assert statistics(f"formation <- ~{formula}", terms=older).to_dict() == {name: pytest.approx(expected)}


def test_the_names_that_filters_had_with_spaces_still_work(tmp_path):
    term, old = 'F(~edges, ~absdiff("age") <= 5)', 'F(absdiff("age") <= 5)~edges'
    new = old.replace(" ", "")
    offset = je.fit_network(PEOPLE, f"edges + offset({term})", [20], 1, offsets={old: -1.0})
    assert offset.coefficients[f"offset({new})"] == -1
    layer = je.fit_network(PEOPLE, f"edges + {term}", {old: 6, "edges": 20}, 1)
    assert layer.targets[new] == 6
    with pytest.raises(ValueError, match="twice"):
        je.fit_network(PEOPLE, f"edges + {term}", {old: 6, new: 7, "edges": 20}, 1)
    layer.save(tmp_path)
    _, manifest, tables = storage.read_folder(tmp_path)
    tables["coefficients"]["statistic"] = ["edges", old]
    assert restored_layer(manifest, tables).coefficients.equals(layer.coefficients)
    for stored, asked in ((old, new), (new, old)):
        runs = results_of({f"main.{stored}": [[[3.0]]]})
        assert runs.mean(f"main.{asked}")[f"main.{stored}"].tolist() == [3]


def test_within_group_degrees_match_networkx():
    sex = PEOPLE["sex"]
    within = nx.Graph([(a, b) for a, b in EDGES if sex[a] == sex[b]])
    degrees = np.array([degree for _, degree in within.degree])
    assert statistics('degree(1, by = "sex", homophily = TRUE) + kstar(2, "sex")').to_dict() == {
        "deg1.homophily.sex": (degrees == 1).sum(),
        "kstar2.sex": (degrees * (degrees - 1) // 2).sum(),
    }


def test_booleans_bands_and_unobserved_categories():
    people = PEOPLE.assign(high=PEOPLE["risk"] == 1, group=pd.Categorical(PEOPLE["group"], list("cdba")))
    assert statistics('nodefactor("high") + nodefactor("group")', people).to_dict() == {
        "nodefactor.high.TRUE": 44,
        "nodefactor.group.b": 31,
        "nodefactor.group.a": 99,
    }
    older = (PEOPLE["age"][EDGES] >= 40).sum()
    assert statistics("nodefactor(~bands(age, c(0, 40)))").to_dict() == {"nodefactor.age.40": older}


def test_compiled_statistics_match_the_host_and_ignore_empty_slots():
    own = [je.pair_term("gap", lambda x, y: abs(x - y) > 10), je.degree_term("excess", lambda d: jnp.maximum(d - 1, 0))]
    formula = " + ".join([*STATISTICS, 'gap("age") + excess(by = "sex") + kstar(2, "sex") + nodefactor("age")'])
    monitor = monitor_for(formula, PEOPLE, own)
    columns = {name: np.pad(encode(PEOPLE, name), (0, 36), mode="wrap") for name in monitor.attributes}

    @jax.jit
    def compiled(edges, present):
        people = People(jnp.arange(96) < 60, columns, labels(PEOPLE), jnp.arange(96))
        return monitor(people, edges[:, 0], edges[:, 1], present, Faults())

    pairs = np.column_stack(np.triu_indices(96, 1))
    edges = np.random.default_rng(0).permutation(pairs)[:2048].astype(np.int32)
    for share in (0.0, 0.1, 0.9):
        present = np.random.default_rng(1).random(len(edges)) < share
        expected = je.network_statistics(PEOPLE, edges[present & (edges[:, 1] < 60)], formula, terms=own)
        assert list(monitor.names) == expected.index.tolist()
        np.testing.assert_allclose(compiled(edges, present), expected, rtol=1e-5)  # float32
    dense = nx.Graph(edges[present & (edges[:, 1] < 60)].tolist())
    assert expected["triangle"] == sum(nx.triangles(dense).values()) / 3


@pytest.mark.parametrize(
    ("edges", "message"),
    [
        ([(0, 60)], "from 0 to 59"),
        ([(0, 1.5)], "row numbers"),
        ([(3, 3)], "themselves"),
        ([(0, 1), (1, 0)], "Row 1 .* repeats"),
        ([(0, 1, 2)], "shape"),
    ],
)
def test_bad_edges_are_refused(edges, message):
    with pytest.raises(ValueError, match=message):
        je.network_statistics(PEOPLE, edges, "edges")


def test_an_empty_network():
    assert je.network_statistics(PEOPLE, [], 'edges + isolates + triangle + absdiff("age")').tolist() == [0, 60, 0, 0]
