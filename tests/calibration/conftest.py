import matplotlib.pyplot as plt
import pytest

from jaxepi.calibration import simulator
from jaxepi.compiling.program import cache_width
from tests.calibration.toys import Toy


@pytest.fixture(autouse=True, scope="module")
def toys_as_models():
    """Let `calibrate` and `posterior` take a toy where they take a model."""

    real = simulator.simulator_of
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            simulator, "simulator_of", lambda x, *args, **kw: x if isinstance(x, Toy) else real(x, *args, **kw)
        )
        yield
    plt.close("all")


@pytest.fixture(autouse=True, scope="module")
def wide_batches():
    """For models so small that the time goes on Python's work for each batch. The width changes no result."""

    def width(capacities):
        return 512 if capacities["people"] <= 64 else cache_width(capacities)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxepi.runs.runner.cache_width", width)
        yield
