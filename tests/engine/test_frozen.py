"""A model is what it was when it was built, and stored work is resumed only by the same one."""

import dataclasses
import json
import pickle
import types

import cloudpickle
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.engine.engine import identity
from jaxepi.engine.model import blueprint_of
from jaxepi.freezing import frozen

PEOPLE = je.Population({"home": np.arange(24) // 2, "school": np.arange(24) // 12, "age": np.arange(24.0)})
SHARE = 0.0


def tossing(*processes, **more):
    return je.Model(PEOPLE, states=["s", "i"], processes=list(processes), **more)


def heads(model, steps=2):
    return int(je.simulate(model, steps=steps)["heads"][0, 0, -1])


def spreading(layer, **more):
    processes = [je.resimulate(), je.transmission("s", "i", infectious="i", inf_prob="p")]
    initial = [je.first_cases("i", count=1)]
    return tossing(*processes, layers={"net": layer}, initial=initial, parameters={"p": 0.5}, **more)


def toss_by_global(sim):
    return sim.record(heads=sim.chance(SHARE))


def test_models_built_in_a_loop_keep_their_own_values():
    models = []
    for p in (0, 1):
        models.append(tossing(lambda sim: sim.record(heads=sim.chance(p))))  # noqa: B023
    assert [heads(model) for model in models] == [0, 24]
    copies = [
        models[0].replace(steps=3),
        cloudpickle.loads(cloudpickle.dumps(models[0])),
        tossing(*models[0].processes),
    ]
    assert [heads(model) for model in copies] == [0, 0, 0]


def test_a_global_that_changes_later_changes_nothing(monkeypatch):
    model = tossing(toss_by_global)
    pickled = pickle.dumps(model)
    assert heads(model) == 0
    monkeypatch.setitem(toss_by_global.__globals__, "SHARE", 1.0)
    assert heads(model, steps=3) == 0 and not je.simulate(model, steps=3, by="school")["heads"].any()
    assert heads(tossing(toss_by_global)) == 24
    with pytest.raises(ValueError, match="has changed since it was built"):
        pickle.loads(pickled)


def test_a_file_beside_the_package_is_not_taken_for_part_of_it():
    names = {"rate": 0.1}
    exec(compile("def read(): return rate", f"{je.__path__[0]}_study.py", "exec"), names)
    read, names["rate"] = frozen(names["read"]), 0.9
    assert read() == 0.1


def test_containers_that_change_later_change_nothing():
    shares, table, scenario, rates = {"s": 0.0}, np.zeros(24), {"q": {3: 1.0}}, np.array([0.0])
    processes = [lambda sim: sim.record(heads=sim.chance(shares["s"] + table + sim.params.q + sim.params.r[0]))]
    model = tossing(parameters={"q": 0, "r": rates}).replace(processes=processes, scenarios={"late": scenario})
    processes.append(lambda sim: sim.record(more=1))
    shares["s"] = table[:] = rates[0] = scenario["q"][2] = 1.0
    for each in (model, model.replace(steps=2), cloudpickle.loads(cloudpickle.dumps(model))):
        assert len(each.processes) == 1 and heads(each) == 0 and each.scenarios == {"late": {"q": {3: 1.0}}}


def test_a_change_that_cannot_be_undone_is_named():
    settings = types.SimpleNamespace(share=0.125)
    model = tossing(lambda sim: sim.record(heads=sim.chance(settings.share)), name="coins")
    settings.share = 1.0
    with pytest.raises(ValueError, match="Model 'coins' has changed since it was built"):
        heads(model)


def test_an_own_term_keeps_its_values():
    limit = 5
    term = je.pair_term("far", lambda x, y: jnp.abs(x - y) > limit)
    limit = 50
    assert je.network_statistics(PEOPLE, [(0, 10), (0, 1)], 'far("age")', terms=[term]).item() == 1


def test_callbacks_reach_their_own_lists():
    def reporting(seen):
        return tossing(lambda sim: jax.debug.callback(lambda time: seen.append(int(time)), sim.time) or sim)

    first, second = [], []
    for seen in (first, second):
        je.simulate(reporting(seen), steps=3, batch_size=1)
    assert sorted(first) == sorted(second) == [2, 3]


def fitted(function=lambda x, y: jnp.abs(x - y) > 5, **options):
    terms = [je.pair_term("far", function)]
    return je.fit_network(PEOPLE, 'edges + far("age")', [20, 10], terms=terms, **{"duration": 4} | options)


def test_the_digest_tells_every_model_from_every_other():
    contacts = {"time": [1, 2], "a": [0, 1], "b": [1, 2]}
    layers = [
        *(je.household_layer(PEOPLE, name) for name in ("home", "school")),
        *(je.fixed_layer(PEOPLE, edges) for edges in ([], [(0, 1)], [(0, 2)])),
        *(je.recorded_layer(PEOPLE, contacts, repeat=repeat) for repeat in (False, True)),
        *(fitted(), fitted(duration=5), fitted(lambda x, y: jnp.abs(x - y) > 5.5)),
    ]
    first = spreading(layers[0])
    models = [
        *map(spreading, layers),
        first.replace(population=PEOPLE.assign(age=np.ones(24))),
        first.replace(states=["s", "i", "r"]),
        *(first.replace(variables={"v": value}) for value in (0, 1)),
        *(first.replace(attributes={"x": value}) for value in (0, 1, ["a", "b"], ["b", "a"])),
        *(first.replace(outputs={name: je.count("i")}) for name in "xy"),
        *(first.replace(initial=[je.first_cases("i", count=count)]) for count in (2, 3)),
    ]
    digests = [identity(blueprint_of(model)) for model in models]
    assert len(set(digests)) == len(digests)
    assert identity(blueprint_of(spreading(fitted()))) == digests[7]


def test_a_folder_is_refused_to_a_model_with_another_layer(tmp_path):
    home, school = (spreading(je.household_layer(PEOPLE, name)) for name in ("home", "school"))
    je.simulate(home, steps=3, out=tmp_path)
    with pytest.raises(FileExistsError, match="differs in 'model'"):
        je.simulate(school, steps=3, out=tmp_path)


def written_with(folder, **versions):
    manifest = json.loads((folder / "manifest.json").read_text(encoding="utf-8"))
    manifest["versions"] |= versions
    (folder / "manifest.json").write_text(json.dumps(manifest), encoding="utf-8")


def test_a_folder_from_another_version_of_jax_names_it(tmp_path):
    je.simulate(tossing(toss_by_global), steps=2, out=tmp_path)
    written_with(tmp_path, jax="0.9.1")
    with pytest.raises(FileExistsError, match=rf"JAX 0\.9\.1 \(this is {jax.__version__}\)"):
        je.simulate(tossing(toss_by_global), steps=2, out=tmp_path)


@dataclasses.dataclass
class Capped:
    most: float

    def __call__(self, observed, simulated):
        return float(np.minimum((observed - simulated) ** 2, self.most).sum())


def test_a_search_checkpoint_is_refused_to_any_other_search(tmp_path):
    home, school = (spreading(je.household_layer(PEOPLE, name)) for name in ("home", "school"))

    def search(model=home, loss=1e9, prior=2, optimiser=1e-9, budget=200):
        target, priors = je.Target("i_num", 2, at=3, loss=Capped(loss)), {"p": stats.beta(2, prior)}
        options = {"budget": budget, "candidates": 4, "replicates": 2, "precision": 0, "checkpoint": tmp_path}
        return je.calibrate(model, target, priors, optimiser=optax.sgd(optimiser), **options)

    first = search()
    changes = {"model": school, "loss": 100, "prior": 2.000001, "optimiser": 1.0}
    for name, value in changes.items():
        with pytest.raises(ValueError, match=f"differs in its .*{name}"):
            search(**{name: value})
    assert search().params == first.params
    written_with(tmp_path, jax="0.9.1")
    with pytest.raises(ValueError, match=r"JAX 0\.9\.1"):
        search()
    written_with(tmp_path, jaxepi="0.1.0")
    with pytest.warns(UserWarning, match=r"jaxepi 0\.1\.0.*cannot be compared"):
        assert search(budget=300).runs > first.runs
