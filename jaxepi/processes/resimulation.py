"""The process in which ties form and dissolve."""

from collections.abc import Iterable

from jaxepi import checks
from jaxepi.processes import contacts
from jaxepi.processes.state import Process, State, turn_of


def resimulate(layers: str | Iterable[str] | None = None) -> Process:
    """The process that moves layers on by a step: ties form and dissolve. All layers by default.

    Among a model's `initial` processes it draws the first network, which is otherwise drawn after them all.
    """
    chosen = None if layers is None else checks.names(layers)

    def network(sim: State) -> State:
        turn = turn_of(sim)
        for name in contacts.named(turn, chosen):
            if turn.starting or turn.setup.rules[name].resimulated:
                if name in turn.advanced and not turn.starting:
                    raise ValueError(f"Layer {name!r} is resimulated twice in a step.")
                turn.usage.events.append(("resimulate", name))
                turn = contacts.move(turn, name, "start" if turn.starting else "advance")
        return State(turn)

    network.__name__ = "resimulate" + (f" {', '.join(chosen)}" if chosen else "")
    return network
