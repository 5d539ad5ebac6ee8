"""Running a layer alone, for fitting and diagnostics."""

import collections
import math
from collections.abc import Callable, Hashable

import jax
import numpy as np

from jaxepi import machine
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.kinds import PyTree
from jaxepi.arrays.random import Stream
from jaxepi.compiling.program import INIT, Batching, Capacities, Program, Step, cache_width
from jaxepi.compiling.run import Run, shared, stacked_steps
from jaxepi.network import pairsets
from jaxepi.network.layer import Dynamics, People, TieSlots
from jaxepi.network.moves import Move, Mover, moved
from jaxepi.network.sampling.dynamics import ErgmDynamics
from jaxepi.population import Population, encode, labels, obstacle

Observer = Callable[[People, TieSlots, jax.Array, TieSlots], PyTree]

_NAME, _OBSERVE = "network", "observe"
_MOST_GROWTH = 4  # which lets buffers grow twice
_SLOT_STEPS_A_SECOND = 10**8


@machine.own_settings(on_cpu=True)
def evolve(
    dynamics: Dynamics, population: Population, observe: Observer, *, replicates: int, steps: int, seed: int
) -> PyTree:
    """`observe(people, ties, time, previous ties)` at times 1 to `steps`, as arrays (replicates, steps, ...)."""
    capacities, common = _capacities(dynamics, population), shared((Mover.of(_NAME, dynamics), *_people(population)))
    program = _program(population, capacities, lambda key, *seen: observe(*seen), _resized)
    device, width = machine.devices()[0], cache_width(capacities)
    # The default width is the one that a model with this layer uses, so the two share compiled code. For a few long
    # runs, padding to it would cost more than compiling, so the batch is narrowed.
    if replicates < width * machine.cores() and width * steps * sum(capacities.values()) > _SLOT_STEPS_A_SECOND:
        width = 2 ** (-(-replicates // machine.cores()) - 1).bit_length()
    batching = Batching(width, device, replicates / width * steps / 100)
    # The blank ties already have a row for each replicate, so that `observe` has the same shapes, and so the same
    # compiled code, at the first step as at the others.
    blank = pairsets.no_ties(width, capacities[f"{_NAME}/ties"]), shared(1)

    def batch(first: int) -> PyTree:
        run = Run(program, blank, (Stream.of_replicates(seed, first + np.arange(width)), common), batching, steps)
        segments = [run.begin(), *(seen for _, seen in run.advance(steps))]
        return jax.tree.map(lambda *parts: np.concatenate([stacked_steps(x, width) for x in parts], 1), *segments)

    with machine.threads(machine.cores()) as pool:
        batches = list(pool.map(batch, range(0, replicates, width)))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:replicates], *batches)


class Chains:
    """Markov chains of networks, which start empty and carry on while their coefficients change.

    Args:
        population: the people.
        observe: a function of `(people, ties, time)`.
        count: how many networks; a power of 2.
        seed: of their random numbers.
        runaway: gives the error to raise if they outgrow their buffers several times over.
    """

    def __init__(
        self,
        population: Population,
        observe: Callable[[People, TieSlots, jax.Array], PyTree],
        count: int,
        seed: int,
        runaway: Callable[[], Exception],
    ) -> None:
        self._population, self._observe, self._runaway = population, observe, runaway
        self._width = count // min(2 ** (machine.cores().bit_length() - 1), count)
        self._streams = [Stream.of_replicates(seed, np.arange(self._width) + k) for k in range(0, count, self._width)]
        self._people, self._runs = shared(_people(population)), list[Run]()
        self._dynamics: ErgmDynamics | None = None

    def advance(self, dynamics: ErgmDynamics, steps: int) -> PyTree:
        """Make some steps, and observe the last. Arrays have a row for each network."""
        like = self._dynamics and dynamics.like(self._dynamics)
        if like is None or _shapes(like) != _shapes(self._dynamics):
            self._restart(like := dynamics)
        inputs = shared(Mover.of(_NAME, like)), *self._people

        def observed(run: Run, stream: Stream) -> PyTree:
            run.give((stream, inputs))
            collections.deque(run.advance(run.time + steps), 0)
            return jax.tree.map(lambda rows: stacked_steps(rows, self._width)[:, 0], run.apply(_OBSERVE))

        with machine.threads(len(self._runs)) as pool:
            return jax.tree.map(lambda *parts: np.concatenate(parts), *pool.map(observed, self._runs, self._streams))

    def _restart(self, dynamics: ErgmDynamics) -> None:
        """Carry the networks over to a new program, for dynamics whose pytree structure or shapes have changed."""
        self._dynamics, capacities, ties = dynamics, _capacities(dynamics, self._population), f"{_NAME}/ties"
        capacities[ties] = max([capacities[ties], *(run.capacities[ties] for run in self._runs)])
        empty = pairsets.no_ties(self._width, 0), shared(1)
        worlds = [run.world for run in self._runs] or [empty] * len(self._streams)

        def resized(world: PyTree, larger: Capacities) -> PyTree:
            if any(larger[name] > _MOST_GROWTH * max(length, 64) for name, length in capacities.items()):
                raise self._runaway()
            return _resized(world, larger)

        def observe(key: Hashable, people: People, ties: TieSlots, time: jax.Array, previous: TieSlots) -> PyTree:
            return self._observe(people, ties, time - 1) if key == _OBSERVE else None

        program = _program(self._population, capacities, observe, resized)
        batching, inputs = Batching(self._width, machine.devices()[0], math.inf), shared(Mover.of(_NAME, dynamics))
        self._runs = [
            Run(program, _resized(world, capacities), (stream, (inputs, *self._people)), batching, 1)
            for world, stream in zip(worlds, self._streams, strict=True)
        ]


def _people(population: Population) -> tuple[np.ndarray, dict[str, np.ndarray], np.ndarray]:
    size, usable = population.size, [name for name in population.attributes if not obstacle(population, name)]
    return np.ones(size, bool), {name: encode(population, name) for name in usable}, np.arange(size)


def _capacities(dynamics: Dynamics, population: Population) -> dict[str, int]:
    return {"people": population.size} | {f"{_NAME}/{name}": length for name, length in dynamics.capacities().items()}


def _program(
    population: Population,
    capacities: Capacities,
    observe: Callable[..., PyTree],
    resized: Callable[[PyTree, Capacities], PyTree],
) -> Program:
    def function(key: Hashable, capacities: Capacities) -> Step:
        def step(world: PyTree, inputs: PyTree) -> PyTree:
            (previous, time), (stream, (mover, active, columns, ids)), faults = world, inputs, Faults()
            people, ties = People(active, columns, labels(population), ids), previous
            if key != _OBSERVE:
                move: Move = "start" if key == INIT else "advance"
                ties = moved(move, _NAME, mover, stream, people, previous, time, capacities, faults)
            return (ties, time + (key != _OBSERVE)), observe(key, people, ties, time, previous), faults.signals()

        return step

    return Program("a layer by itself", function, capacities, resized)


def _resized(world: PyTree, capacities: Capacities) -> PyTree:
    return pairsets.resized(world[0], capacities[f"{_NAME}/ties"]), world[1]


def _shapes(tree: PyTree) -> PyTree:
    return jax.tree.structure(tree), list(map(np.shape, jax.tree.leaves(tree)))
