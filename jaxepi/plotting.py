"""What all figures share: colours, axes, and a line with a band."""

import math
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")
"""The palette of Okabe and Ito, which stays distinct under colour blindness; the faintest on white comes last."""


def axes(ax: "Axes | None" = None) -> "Axes":
    """The given Axes, or those of a new figure."""
    if ax is not None:
        return ax
    import matplotlib.pyplot as plt

    return _styled(plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1])


def grid(n: int) -> "tuple[Figure, list[Axes]]":
    """A new figure of `n` panels, in reading order."""
    import matplotlib.pyplot as plt

    rows = math.ceil(n / (3 if n <= 9 else 4))
    columns = math.ceil(n / rows)
    width, height = (6.4, 4.2) if n == 1 else (4.0 * columns, 3.0 * rows + 0.3)
    figure = plt.figure(figsize=(width, height), layout="constrained")
    return figure, [_styled(figure.add_subplot(rows, columns, panel + 1)) for panel in range(n)]


def band(
    ax: "Axes",
    x: ArrayLike,
    centre: ArrayLike,
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    colour: str,
    label: str | None = None,
) -> None:
    """Draw a line, and shade from `lower` to `upper` around it."""
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, centre, color=colour, label=label, linewidth=1.6)


def _styled(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.set_prop_cycle(color=COLOURS)
    return ax
