"""The state of one replicate, as a process sees it."""

import copy
from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
from jax import lax

from jaxepi import checks
from jaxepi.arrays import random, sampling, slots, sums
from jaxepi.arrays.indexing import iota, take
from jaxepi.network.layer import People
from jaxepi.processes import changes, contacts, tallies, values
from jaxepi.processes.context import ENTERED, STATUS, Context, Infections, Parameters, World
from jaxepi.processes.levels import Levels

if TYPE_CHECKING:
    from jaxepi.network.sampling.proposal import Source

Process = Callable[["State"], "State"]


class State:
    """One replicate at one moment: what a process takes, and what it returns.

    Attributes are arrays with an element for each person, and a *mask* is such an array of booleans. A state never
    changes: `set`, `record`, `add` and `remove` return a new one. Where people arrive, arrays have spare elements,
    which every method here leaves out; so count and average with `count`, `sum` and `mean`.
    """

    def __init__(self, world: World, context: Context) -> None:
        self._world, self._context = world, context
        self._before = world
        self._flows: dict[tallies.Column, tallies.Amount] = {}
        self._advanced: frozenset[str] = frozenset()
        self._sources: dict[str, Source] = {}
        self._arrived: jax.Array | None = None
        self._joining: jax.Array | None = None
        self._infections: Infections | None = None
        self._updates = 0

    # Reading

    @property
    def time(self) -> jax.Array:
        """The step: 1 for the initial processes, and from 2 for the others."""
        return self._context.time

    @property
    def params(self) -> Parameters:
        """The parameters in force, as `sim.params.name`. Numbers are float32."""
        return self._context.params

    @property
    def ids(self) -> jax.Array:
        """Each person's permanent id."""
        return self._world.ids

    def __getitem__(self, name: str) -> Any:
        """An attribute, or a variable of the model. A categorical attribute has `==`, `!=`, `isin` and `map`."""
        if name in self._world.variables:
            return self._world.variables[name]
        return self._attribute(name, self._world.columns)

    def previous(self, name: str) -> Any:
        """An attribute or variable as it was when the step began, or when the person arrived."""
        return (
            self._before.variables[name]
            if name in self._world.variables
            else self._attribute(name, self._before.columns)
        )

    def is_in(self, *states: str) -> jax.Array:
        """The mask of those in any of these states."""
        if not states:
            raise TypeError('is_in needs a state, as in sim.is_in("s").')
        return self._world.active & self[STATUS].isin(name for each in states for name in checks.names(each))

    @property
    def time_in_state(self) -> jax.Array:
        """Steps since each person entered their state: 0 in the step in which they did."""
        self._context.usage.time_in_state = True
        return self.time - self._world.columns[ENTERED]

    @property
    def just_infected(self) -> jax.Array:
        """The mask of those whom a transmission process has infected in this step."""
        return self._world.active & self._known_infections().infected

    @property
    def just_arrived(self) -> jax.Array:
        """The mask of those who have arrived in this step."""
        if self._arrived is None:
            raise ValueError("sim.just_arrived is known only after people arrive, in the same step. Move this later.")
        return self._arrived

    def infector(self, name: str) -> Any:
        """An attribute of each person's infector in this step. It has a meaning for `just_infected` only."""
        self._context.usage.infectors = True
        infector = self._known_infections().infector
        if infector is None:
            raise ValueError("sim.infector must come before people arrive, who may take the place of an infector.")
        return self._attribute(name, self._world.columns)[infector]

    # Counting

    def count(self, where: Any = None) -> jax.Array:
        """How many people there are, or how many of them are in the mask."""
        return sums.count(self._counted(where))

    def sum(self, values: Any, where: Any = None) -> jax.Array:
        """The sum of one value a person."""
        values = self._each(values, "The values")
        chosen = jnp.where(self._counted(where), values, 0)
        if jnp.issubdtype(values.dtype, jnp.integer):
            too_large = jnp.abs(sums.total(chosen.astype(jnp.float32))) > 2.1e9
            self._context.refuse("a sum of whole numbers is beyond two billion. Sum floats instead.", too_large)
        return sums.total(chosen)

    def mean(self, values: Any, where: Any = None) -> jax.Array:
        """The mean of one value a person; NaN if there is nobody."""
        return self.sum(self._each(values, "The values").astype(jnp.float32), where) / self.count(where)

    # Drawing. Each call is independent of every other.

    def chance(self, probability: Any, where: Any = None) -> jax.Array:
        """A mask that holds each person, of those in `where`, with a probability: one for all, or one each."""
        probability = values.probability(self, self._one_or_each(probability, "The probability"), where)
        drawn = lax.optimization_barrier(random.chance(self._bits(), probability))
        return drawn if where is None else drawn & self._among(where)

    def uniform(self, low: Any = 0.0, high: Any = 1.0) -> jax.Array:
        """A uniform number for each person."""
        return low + (high - low) * random.uniform(self._bits())

    def normal(self, mean: Any = 0.0, sd: Any = 1.0) -> jax.Array:
        """A normal number for each person."""
        return mean + sd * jax.scipy.special.ndtri(random.uniform(self._bits()))

    def choice(self, shares: Mapping[Any, Any]) -> Any:
        """A level or a number for each person, from a mapping of each to its probability. One may be None: the rest."""
        bits, drawn = self._bits(), jnp.zeros(self._world.active.shape, jnp.int32)
        for limit in values.cumulative_shares(self, shares)[:-1]:
            drawn += ~random.chance(bits, limit)
        if any(isinstance(option, str) for option in shares):
            return Levels(drawn, tuple(shares), "the choice")
        return take(jnp.array(list(shares)), drawn)

    def sample(self, count: Any, where: Any = None) -> jax.Array:
        """A mask of `count` people drawn from those in `where`, or of them all if they are fewer."""
        return sampling.subset(self._context.stream(), self._among(where), values.count(self, count))

    def pick(self, where: Any = None) -> jax.Array:
        """For each person, somebody drawn from `where`, as an index: `sim["household"][sim.pick(mothers)]`.

        If nobody is in `where`, the draw is from everybody.
        """
        among = self._counted(where)
        chosen = slots.select(jnp.where(sums.count(among) > 0, among, self._counted(None)))
        return jnp.minimum(chosen.nth(random.below(self._bits(), chosen.size)), len(among) - 1)

    def poisson(self, mean: Any) -> jax.Array:
        """One Poisson count."""
        mean = values.within(self, values.scalar(mean, "The mean"), 0, 2.0**24, "a Poisson mean")
        return sampling.poisson(self._context.stream(), jnp.where((mean >= 0) & (mean <= 2.0**24), mean, 0))

    def key(self) -> jax.Array:
        """A fresh key, for any distribution in `jax.random`."""
        return self._context.stream().key()

    # The network. `layers` is one name or several, and all by default.

    def degree(self, layers: str | Iterable[str] | None = None) -> jax.Array:
        """Each person's number of ties."""
        return contacts.degree(self, layers)

    def count_neighbours(self, mask: Any, layers: str | Iterable[str] | None = None) -> jax.Array:
        """How many of each person's ties lead to somebody in the mask."""
        return contacts.count_neighbours(self, self._among(mask), layers, within=0)

    def partners(self, mask: Any, layers: str | Iterable[str] | None = None, *, within: int = 0) -> jax.Array:
        """The mask of those who have a tie to somebody in the mask, or had one in the last `within` steps."""
        if isinstance(within, jax.Array):
            raise TypeError("`within` sizes the memory of ties, so it must be a plain number, not a parameter.")
        return contacts.count_neighbours(self, self._among(mask), layers, checks.whole_number("within", within)) > 0

    # Changing

    def set(self, *, where: Any = None, **values: Any) -> "State":
        """A state with new values of attributes, for those in `where`; or of variables. `status` takes a state."""
        return changes.assign(self, values, where)

    def record(self, **flows: Any) -> "State":
        """A state with more added to outputs that start each step at 0: a mask, one number a person, or a number."""
        return tallies.record(self, flows)

    def add(self, count: Any, **values: Any) -> "State":
        """A state with `count` newcomers. These values go before the model's `newcomers`."""
        return changes.add(self, count, values)

    def remove(self, where: Any) -> "State":
        """A state without the people in the mask, or their ties."""
        return changes.remove(self, self._among(where))

    def __repr__(self) -> str:
        attributes = checks.listing(name for name in self._world.columns if name != ENTERED)
        return f"State in {self._context.process!r}, with attributes {attributes}"

    def __setitem__(self, name: str, value: Any) -> None:
        raise TypeError(f"A state does not change. Write sim = sim.set({name}=..., where=mask).")

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("_"):
            self[name] = value
        super().__setattr__(name, value)

    def __iter__(self) -> Any:
        raise TypeError(
            "A state is not a list. If this is a built-in process, call it where you list it: resimulate()."
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name in self._world.columns or name in self._world.variables:
            raise AttributeError(f'Write sim["{name}"], not sim.{name}.')
        if name in self.params:
            raise AttributeError(f"Write sim.params.{name}, not sim.{name}.")
        raise AttributeError(checks.unknown("member of a state", name, [x for x in dir(State) if x[0] != "_"]))

    # For the package

    def _with(self, **fields: Any) -> "State":
        """A copy with fields of the world, or underscored ones of its own, replaced."""
        state = copy.copy(self)
        state.__dict__.update({name: value for name, value in fields.items() if name[0] == "_"})
        state._world = self._world._replace(**{name: value for name, value in fields.items() if name[0] != "_"})
        self._context.updates += 1
        state._updates = self._updates + 1
        return state

    def _known_infections(self) -> Infections:
        if self._infections is None:
            raise ValueError(
                "Infections are known only after a transmission process, in the same step. Move this later."
            )
        return self._infections

    def _people(self, changed: jax.Array | None = None) -> People:
        return People(self._world.active, self._world.columns, self._context.plan.labels, self._world.ids, changed)

    def _attribute(self, name: str, columns: Mapping[str, jax.Array]) -> Any:
        if name not in columns and name in self.params:
            raise ValueError(
                f"{name!r} is a parameter: read it as sim.params.{name}. What changes in a run is a variable."
            )
        checks.require_known("attribute", name, [x for x in (*columns, *self._world.variables) if x != ENTERED])
        levels = self._context.plan.labels.get(name)
        return columns[name] if levels is None else Levels(columns[name], levels, name)

    def _bits(self) -> jax.Array:
        return self._context.stream().bits(iota(len(self._world.active)))

    def _each(self, values: Any, what: str) -> jax.Array:
        return jnp.broadcast_to(self._one_or_each(values, what), self._world.active.shape)

    def _one_or_each(self, values: Any, what: str) -> Any:
        if isinstance(values, str):
            raise TypeError(f"{what} must be numeric, not {values!r}. For a parameter, write sim.params.{values}.")
        values = values if isinstance(values, jax.Array | int | float) else jnp.asarray(values)
        if jnp.shape(values) not in ((), self._world.active.shape):
            raise ValueError(
                f"{what} must be one value, or one a person, but the shape is {jnp.shape(values)}. Arrays keep their "
                "shape: choose people with where=mask or jnp.where, and keep values by person in attributes."
            )
        return values

    def _counted(self, where: Any) -> jax.Array:
        """Those in a mask, but for newcomers who are still being given their values."""
        return self._among(where) if self._joining is None else self._among(where) & ~self._joining

    def _among(self, where: Any) -> jax.Array:
        if where is None:
            return self._world.active
        if isinstance(where, str):
            raise TypeError(f"A mask is an array, not a name. Write sim.is_in({where!r}) or sim[{where!r}].")
        if isinstance(where, bool):
            raise TypeError(
                f"The mask is plain {where}, as when numbers are compared with text. For everybody, give none."
            )
        mask = self._each(where, "A mask")
        if mask.dtype != bool:
            raise TypeError(f"A mask must be boolean, not {mask.dtype}. Make one with a comparison, or sim.chance(p).")
        return self._world.active & mask
