"""Model files for the tests. Their model has no network, so it compiles quickly and its law is known."""

MAKE = """\
import jaxepi as je

def make(size=100, steps=6, name="decay"):
    return je.Model(
        je.Population(size=size),
        states=["a", "b"],
        parameters={"rate": 0.1},
        processes=[je.progression(je.Transition("a", "b", "rate"))],
        scenarios={"base": {}, "slow": {"rate": 0.05}},
        steps=steps,
        name=name,
    )
"""
DECAY = MAKE + "def build(size=100):\n    return make(size)\n"
