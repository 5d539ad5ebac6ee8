import numpy as np

from jaxepi.arrays import sums


def test_grouped_sums_of_very_many_floats_neither_overflow_nor_depend_on_capacity():
    values = np.repeat(np.float32([0.1, 0.99993, -7.3]), [1000, 1_200_000, 600_000])
    group, chosen = np.repeat(np.int32([0, 1, 2]), [1000, 1_200_000, 600_000]), np.ones(len(values), bool)
    found = sums.grouped([values], [group], [chosen], 3)
    np.testing.assert_allclose(found, np.bincount(group, values), rtol=2**-22)
    assert found[0] == sums.grouped([values[:1000]], [group[:1000]], [chosen[:1000]], 3)[0]
