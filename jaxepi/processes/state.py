"""The state of one replicate, as a process sees it."""

from collections.abc import Callable, Iterable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp

from jaxepi import checks, dates
from jaxepi.arrays import random, sampling, slots, sums
from jaxepi.arrays.kinds import Integers, Numbers, Truths
from jaxepi.dates import Date
from jaxepi.processes import changes, contacts, groups, infections, tallies, values
from jaxepi.processes.context import StepContext
from jaxepi.processes.draws import Draws
from jaxepi.processes.groups import Grouping
from jaxepi.processes.ties import Ties, assign, end, ties_of
from jaxepi.processes.world import World, clock_of, shown

Process = Callable[["State"], "State"]


class State(Draws):
    """One replicate at one moment: what a process takes, and what it returns.

    Attributes are arrays with an element for each person, and a *mask* is such an array of booleans. A state never
    changes: `set`, `record`, `add` and `remove` return a new one. Where people arrive, arrays have spare elements,
    which every method here leaves out; so count and average with `count`, `sum` and `mean`.
    """

    _ctx: StepContext

    # Reading

    @property
    def time(self) -> jax.Array:
        """The step: 1 for the initial processes, and from 2 for the others."""
        return self._ctx.world.time

    def step_of(self, date: Date) -> jax.Array:
        """The step in which a date falls, such as "2026-01-05". The model or the run must have a `start_date`."""
        return values.step_of(self._ctx, date)

    @property
    def day_of_year(self) -> jax.Array:
        """Days from 1 January to the start of this step, to within a day, for seasons. It needs a `start_date` too."""
        return (dates.day_on(self.params[dates.CLOCK], self.time) + 0.25) % 365.25

    @property
    def ids(self) -> jax.Array:
        """Each person's permanent id."""
        return self._ctx.world.ids

    def __getitem__(self, name: str) -> Any:
        """An attribute, or a variable of the model. A categorical attribute has `==`, `!=`, `isin` and `map`."""
        return self._read(name, self._ctx.world)

    def previous(self, name: str) -> Any:
        """An attribute or variable as it was when the step began, or when the person arrived."""
        return self._read(name, self._ctx.changes.before)

    @property
    def just_arrived(self) -> jax.Array:
        """The mask of those who have arrived in this step."""
        if self._ctx.changes.arrived is None:
            raise ValueError("sim.just_arrived is known only after people arrive, in the same step. Move this later.")
        return self._ctx.changes.arrived

    # Disease

    def disease(self, name: str) -> "State":
        """The same state, about one of several diseases: `sim.disease("hiv").is_in("acute")`."""
        return State(self._ctx.about(name))

    def is_in(self, *states: str) -> jax.Array:
        """The mask of those in any of these states."""
        if not states:
            raise TypeError('is_in needs a state, as in sim.is_in("s").')
        return self._ctx.is_in(name for each in states for name in checks.names(each))

    @property
    def time_in_state(self) -> jax.Array:
        """Steps since each person entered their state: 0 in the step in which they did."""
        return self.time - changes.hidden(self._ctx, clock_of(self._ctx.disease))

    @property
    def just_infected(self) -> jax.Array:
        """The mask of those whom a transmission process has infected in this step."""
        return infections.infected(self._ctx, None)

    def infected_on(self, layers: str | Iterable[str]) -> jax.Array:
        """The mask of those who have been infected in this step on some layers."""
        return infections.infected(self._ctx, layers)

    def infector(self, name: str) -> Any:
        """An attribute of each person's infector in this step. It has a meaning for `just_infected` only."""
        return self._ctx.attribute(name, self._ctx.world.columns)[infections.infector(self._ctx)]

    def offspring(self, layers: str | Iterable[str] | None = None) -> jax.Array:
        """How many people each person has infected in this step, on some layers or on all."""
        return infections.offspring(self._ctx, layers)

    # Counting

    def count(self, where: Truths | None = None, *, within: Grouping | None = None) -> jax.Array:
        """How many people there are, or how many of them are in the mask.

        With `within`, an attribute such as "school", it gives each person the count in their own group, themselves
        included. A negative number means no group, in which the count is 0.
        """
        return sums.count(self._ctx.counted(where)) if within is None else groups.total(self._ctx, 1, where, within)

    def sum(self, values: Numbers, where: Truths | None = None, *, within: Grouping | None = None) -> jax.Array:
        """The sum of one value a person: in all, or `within` each person's own group."""
        return self._ctx.total(values, where) if within is None else groups.total(self._ctx, values, where, within)

    def mean(self, values: Numbers, where: Truths | None = None, *, within: Grouping | None = None) -> jax.Array:
        """The mean of one value a person: in all, or `within` each person's own group. NaN if there is nobody."""
        values = self._ctx.each(values, "The values").astype(jnp.float32)
        return self.sum(values, where, within=within) / self.count(where, within=within)

    # Drawing. Each call is independent of every other.

    def sample(
        self,
        count: Numbers,
        where: Truths | None = None,
        *,
        priority: Numbers | str | None = None,
        weights: Numbers | str | None = None,
    ) -> jax.Array:
        """A mask of `count` people drawn from those in `where`, or of them all if they are fewer.

        A count that is not whole is rounded up or down at random, so that it is right on average. With `priority`,
        one number a person, the highest go first, and equals at random. With `weights`, people are drawn one by one,
        each time in proportion to the weights of those who are left. Somebody of weight 0 is never drawn.
        """
        return groups.sample(self._ctx, count, where, priority, weights)

    def pick(self, where: Truths | None = None) -> jax.Array:
        """For each person, somebody drawn from `where`, as an index: `sim["household"][sim.pick(mothers)]`.

        If nobody is in `where`, the draw is from everybody.
        """
        among = self._ctx.counted(where)
        chosen = slots.select(jnp.where(sums.count(among) > 0, among, self._ctx.counted(None)))
        return jnp.minimum(chosen.nth(random.below(self._ctx.bits(), chosen.size)), len(among) - 1)

    def poisson(self, mean: Numbers) -> jax.Array:
        """One Poisson count."""
        mean = values.within(self._ctx, values.scalar(mean, "The mean"), 0, 2.0**24, "a Poisson mean")
        return sampling.poisson(
            self._ctx.stream(), jnp.where((mean >= 0) & (mean <= 2.0**24), mean, 0), self._ctx.faults
        )

    def key(self) -> jax.Array:
        """A fresh key, for any distribution in `jax.random`."""
        self._ctx.call.log.keys += 1
        return self._ctx.stream().key()

    # The network. `layers` is one name or several, and all by default.

    def ties(self, layer: str, *, within: Integers | str = 0, most: int | None = None) -> Ties:
        """A layer's ties, to read, draw for and change; with those that have ended in the last `within` steps.

        `within` is a plain number, or a parameter that is declared with its most, as in `Parameter(7, high=28)`.
        For a window that is computed, `most` is the longest that it can be.
        """
        return ties_of(self._ctx, layer, within, most)

    def degree(self, layers: str | Iterable[str] | None = None) -> jax.Array:
        """Each person's number of ties."""
        return contacts.degree(self._ctx, layers)

    def count_neighbours(self, mask: Truths, layers: str | Iterable[str] | None = None) -> jax.Array:
        """How many of each person's ties lead to somebody in the mask."""
        return contacts.count_neighbours(self._ctx, self._ctx.among(mask), layers)

    def partners(
        self,
        mask: Truths,
        layers: str | Iterable[str] | None = None,
        *,
        within: Integers | str = 0,
        most: int | None = None,
    ) -> jax.Array:
        """The mask of those who have a tie to somebody in the mask, or had one in the last `within` steps."""
        return contacts.partners(self._ctx, self._ctx.among(mask), layers, within, most)

    # Changing

    def set(self, *, where: Truths | None = None, **values: object) -> "State":
        """A state with new values of attributes, for those in `where`; or of variables. `status` takes a state."""
        return State(changes.assign(self._ctx, values, where))

    def set_ties(self, ties: Ties, /, *, where: Truths | None = None, **values: object) -> "State":
        """A state with new values of attributes for the ties in `where`. A tie that is `suspended` is no contact."""
        return State(assign(self._ctx, ties, values, where))

    def end_ties(self, ties: Ties, where: Truths) -> "State":
        """A state without the ties in the mask."""
        return State(end(self._ctx, ties, where))

    def record(self, **flows: Numbers) -> "State":
        """A state with more added to outputs that start each step at 0: a mask, one number a person, or a number."""
        return State(tallies.record(self._ctx, flows))

    def add(self, count: Numbers, **values: object) -> "State":
        """A state with `count` newcomers. These values override the model's `newcomers`.

        A count that is not whole is rounded as in `sample`.
        """
        return State(changes.add(self._ctx, count, values, State))

    def remove(self, where: Truths) -> "State":
        """A state without the people in the mask, or their ties."""
        return State(changes.remove(self._ctx, self._ctx.among(where)))

    def __repr__(self) -> str:
        attributes = checks.listing(shown(self._ctx.world.columns))
        return f"State in {self._ctx.call.process!r}, with attributes {attributes}"

    def __setitem__(self, name: str, value: object) -> None:
        raise TypeError(f"A state does not change. Write sim = sim.set({name}=..., where=mask).")

    def __setattr__(self, name: str, value: object) -> None:
        if not name.startswith("_"):
            self[name] = value
        super().__setattr__(name, value)

    def __iter__(self) -> NoReturn:
        raise TypeError(
            "A state is not a list. If this is a built-in process, call it where you list it: resimulate()."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._ctx.world.columns or name in self._ctx.world.variables:
            raise AttributeError(f'Write sim["{name}"], not sim.{name}.')
        if name in self.params:
            raise AttributeError(f"Write sim.params.{name}, not sim.{name}.")
        raise AttributeError(checks.unknown("member of a state", name, [x for x in dir(State) if x[0] != "_"]))

    def _read(self, name: str, world: World) -> Any:
        return world.variables[name] if name in world.variables else self._ctx.attribute(name, world.columns)


def about(sim: State, disease: str | None) -> State:
    """A state with a disease in focus, if one is named."""
    return State(sim._ctx.about(disease))


def context_of(sim: State) -> StepContext:
    """What lies behind a state."""
    return sim._ctx
