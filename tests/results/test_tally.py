import numpy as np
import pandas as pd
import pytest

from jaxepi.results.tally import Tally
from tests.results.made_up import design_for

Q = np.array([0, 0.025, 0.3, 0.5, 0.975, 1])


@pytest.fixture(scope="module")
def series():
    rng = np.random.default_rng(1)
    shape = (2, 701, 120)  # enough values that the counts are merged more than once
    gaps = np.where(rng.random(shape) < 0.2, np.nan, rng.random(shape)).astype(np.float32)
    gaps[0, :, 3] = np.nan
    return {
        "small": rng.integers(-(2**14), 2**14 + 1, shape, np.int32),
        "large": rng.integers(0, 2**30, shape, np.int32),
        "real": -rng.lognormal(0, 3, shape).astype(np.float32),
        "gaps": gaps,
        "close": rng.integers(-5, 40, shape, np.int32),
        "close and large": rng.integers(70_000, 70_040, shape, np.int32),
        "close and real": rng.normal(-40, 0.3, shape).astype(np.float32),
    }


def tallied(series, size, tally=None, runs=range(1402)):
    tally = tally or Tally(design_for(series), list(series))
    for first in runs[::size]:
        rows = range(first, min(first + size, runs.stop))
        tally.add(rows, {name: values.reshape(1402, -1)[rows.start : rows.stop] for name, values in series.items()})
    return tally


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "error"),
    [
        ("small", 1e-12),
        ("large", 2**-14),
        ("real", 2**-11),
        ("gaps", 2**-11),
        ("close", 1e-12),
        ("close and large", 2**-14),
        ("close and real", 2**-11),
    ],
)
def test_agrees_with_numpy_to_the_stated_accuracy(series, name, error):
    """The tolerance is half a unit in the last bit that is kept."""
    tally, values = tallied({name: series[name]}, 64), series[name].astype(float)
    np.testing.assert_allclose(tally.means([name])[name], np.nanmean(values, axis=1), rtol=1e-12)
    np.testing.assert_allclose(
        tally.quantiles([name], Q)[name], np.nanquantile(values, Q, axis=1).transpose(1, 2, 0), error
    )


def test_is_the_same_however_it_is_batched_or_interrupted(series):
    whole = tallied(series, 1402).stored()
    resumed = Tally.restored(design_for(series), tallied(series, 50, runs=range(900)).stored())
    for other in (tallied(series, 37), tallied(series, 200, resumed, range(900, 1402))):
        for name, table in other.stored().items():
            pd.testing.assert_frame_equal(table, whole[name], check_exact=True)


def test_does_not_grow_with_replicates():
    values = np.random.default_rng(2).integers(0, 10, (1, 200_000, 5))
    tally = Tally(design_for({"x": values}), ["x"])
    for first in range(0, 200_000, 1000):
        tally.add(range(first, first + 1000), {"x": values[0, first : first + 1000]})
    assert tally._histograms["x"]._waiting_size < 2**16
    assert len(tally.stored()["counts"]) == 50
