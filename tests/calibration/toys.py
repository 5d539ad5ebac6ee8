"""Plain NumPy functions that stand in for models, so that the methods are tested against exact answers, and quickly."""

import types

import numpy as np
from scipy import special


class Toy:
    """A `Simulator` made of `function(p, time, noise) -> series`.

    `p` has each parameter as a (runs, 1) attribute, and `noise` is (runs, steps) standard normals that depend on the
    replicate number alone.
    """

    name = "toy"
    given, start, step_days, changeable = (), None, 1.0, frozenset()

    def __init__(self, function, steps=None, **parameters):
        self.function, self.steps = function, steps
        self.parameters = {name: np.asarray(value) for name, value in parameters.items()}
        self.defaults, self.seed = self.parameters, 0
        self.read = frozenset(parameters)
        self.calls = []

    def limits(self, name):
        return -np.inf, np.inf

    def most_runs(self):
        return 0

    def expect_stops(self, stops):
        pass

    def digest(self):
        return self.function.__name__

    def levels(self, attribute):
        return ("a", "b")

    def adds_up(self, output):
        return True

    def prepare(self, outputs, by, steps):
        def run(params, replicate):
            self.calls.append((params, replicate))
            return self.series(params, replicate, steps)

        return list(self.series({}, np.arange(1), steps)), run

    def series(self, params, replicate, steps):
        values = {name: np.broadcast_to(x, len(replicate))[:, None] for name, x in (self.parameters | params).items()}
        series = self.function(types.SimpleNamespace(**values), np.arange(1, steps + 1), _normals(replicate, steps))
        return {name: np.broadcast_to(x, (len(replicate), steps)) for name, x in series.items()}


def _normals(replicate, steps):
    """From the SplitMix64 finaliser of the replicate and the step."""
    x = (replicate[:, None] * 4096 + np.arange(1, steps + 1)).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        x = (x ^ (x >> np.uint64(shift))) * np.uint64(factor)
    return special.ndtri((((x ^ (x >> np.uint64(31))) >> np.uint64(12)) + 0.5) / 2**52)


def wave(p, time, noise):
    """A bell-shaped epidemic in two groups."""
    flow = p.height * np.exp(-0.5 * ((time - 40) / p.width) ** 2) * (1 + 0.1 * noise)
    return {"x_flow": flow, "x_flow_a": 0.25 * flow, "x_flow_b": 0.75 * flow, "num": 1000, "num_a": 100, "num_b": 900}


def clock(p, time, noise):
    """Outputs that tell which steps were read."""
    return {
        "t_flow": p.scale * time,
        "t_num": p.scale * time,
        "t_num_a": time,
        "t_num_b": 2 * time,
        "num": 200 + 0 * time,
    }
