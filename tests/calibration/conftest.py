import matplotlib.pyplot as plt
import pytest

from jaxepi.calibration.calls import calibrate as search
from jaxepi.calibration.calls import posterior as smc
from jaxepi.calibration.simulator import ModelSimulator
from tests.calibration.toys import Toy


@pytest.fixture(autouse=True, scope="module")
def toys_as_models():
    """Let `calibrate` and `posterior` take a toy where they take a model."""

    def simulator(model, *args, **options):
        return model if isinstance(model, Toy) else ModelSimulator(model, *args, **options)

    with pytest.MonkeyPatch.context() as patch:
        for module in (search, smc):
            patch.setattr(module, "ModelSimulator", simulator)
        yield
    plt.close("all")
