import matplotlib.pyplot as plt
import pytest

from jaxepi.calibration import simulator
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


@pytest.fixture(scope="module")
def wide_batches():
    """For models so small that the time goes on Python's work for each batch. The width changes no result."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxepi.runs.runner.cache_width", lambda capacities: 512)
        yield
