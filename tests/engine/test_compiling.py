import jaxepi as je


def test_other_parameters_seeds_and_replicates_do_not_compile_again():
    traces = []

    def infect(sim):
        traces.append(1)
        return sim.set(status="i", where=sim.chance(sim.params.rate * sim.params.acts))

    model = je.Model(je.Population(size=50), states=["s", "i"], parameters={"rate": 0, "acts": 1}, processes=[infect])
    assert not je.simulate(model, steps=3)["i_num"].any()
    traces.clear()
    scenarios = {"some": {"acts": 0.5}, "all": {"acts": 2}}
    runs = je.simulate(model, steps=3, replicates=70, seed=5, params={"rate": 0.5}, scenarios=scenarios)
    assert not traces
    assert runs["i_num"][0, :, -1].max() < 50 == runs["i_num"][1, :, -1].min()
