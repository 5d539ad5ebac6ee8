"""The array tools against NumPy, in batches, at lengths on both sides of their internal widths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxepi.arrays import slots, sparse, sums
from jaxepi.arrays.faults import Faults
from jaxepi.arrays.indexing import put, search
from jaxepi.network import pairsets

LENGTHS = [5, 97, 2100]


def batched(function, *arrays):
    return jax.device_get(jax.jit(jax.vmap(function))(*arrays))


@pytest.mark.parametrize("length", LENGTHS)
def test_selection_sums_and_search_agree_with_numpy(length):
    rng = np.random.default_rng(length)
    masks = rng.random((4, length)) < np.array([0, 0.03, 0.5, 1])[:, None]
    values = rng.integers(0, 3, (4, length), np.int32)

    def tools(mask, value):
        chosen, through = slots.select(mask), sums.running(value)
        found = search(through - value, jnp.arange(length))
        return chosen.nth(jnp.arange(length)), chosen.ranks(length), sums.counts([mask, ~mask] * 4)[6], through, found

    for mask, value, nth, ranks, count, through, found in zip(
        masks, values, *batched(tools, masks, values), strict=True
    ):
        np.testing.assert_array_equal(nth[:count], np.flatnonzero(mask))
        assert count == sums.count(mask)
        np.testing.assert_array_equal(ranks, np.cumsum(mask) - mask)
        np.testing.assert_array_equal(through, np.cumsum(value))
        np.testing.assert_array_equal(found, np.searchsorted(through - value, np.arange(length), "right") - 1)


@pytest.mark.parametrize("length", [5, 128, 2100, 40_013])
def test_every_slot_of_a_mask_is_found_once(length):
    masks = np.random.default_rng(length).random((4, length)) < np.array([0, 0.03, 0.5, 1])[:, None]

    def visits(mask):
        seen = sparse.for_each(sparse.find(mask), 64, lambda x, *at: put(x, at[0], 1, at[1], "add"), 0 * mask)
        return seen, sums.counts([mask, ~mask, mask])

    seen, counts = batched(visits, masks)
    np.testing.assert_array_equal(seen, masks)
    np.testing.assert_array_equal(counts.T, [masks.sum(1), (~masks).sum(1), masks.sum(1)])


@pytest.mark.parametrize(("groups", "length"), [(1, 500), (7, 500), (300, 500), (5000, 20_000)])
def test_grouping_is_a_stable_sort(groups, length):
    rng = np.random.default_rng(groups)
    labels, included = rng.integers(0, groups, (3, length), np.int32), rng.random((3, length)) < 0.8
    found = batched(lambda label, mask: slots.group(label, mask, groups), labels, included)
    for label, mask, members, start, size in zip(labels, included, *found, strict=True):
        np.testing.assert_array_equal(
            members[: mask.sum()], np.flatnonzero(mask)[np.argsort(label[mask], kind="stable")]
        )
        np.testing.assert_array_equal(size, np.bincount(label[mask], minlength=groups))
        np.testing.assert_array_equal(start, np.cumsum(size) - size)


def test_a_write_out_of_range_reaches_no_other_replicate():
    index = np.array([[-1, 1, 4], [4, 5, -3]], np.int32)
    np.testing.assert_array_equal(batched(lambda at: put(jnp.zeros(4, int), at, 1), index), [[0, 1, 0, 0], [0] * 4])


def test_a_float_sum_is_the_same_at_any_capacity():
    values = np.random.default_rng(0).random(500, np.float32)
    totals = {float(sums.total(np.pad(values, (0, spare)))) for spare in (0, 76, 3000)}
    assert len(totals) == 1 and totals.pop() == pytest.approx(values.sum(dtype=float), rel=1e-6)


def test_repeated_and_held_pairs_are_dropped():
    rng = np.random.default_rng(0)
    new, held = (np.sort(rng.integers(0, 25, (6, size, 2), np.int32)) for size in (128, 96))

    def fresh(new, held):
        pairs, ties = (pairsets.Pairs(x[:, 0], x[:, 1], x[:, 0] < x[:, 1]) for x in (new, held))
        return pairsets.not_among(pairs, ties, 25, 96, Faults())[0].valid

    for pairs, ties, valid in zip(new.tolist(), held.tolist(), batched(fresh, new, held), strict=True):
        assert valid.tolist() == [a < b and [a, b] not in ties + pairs[:k] for k, (a, b) in enumerate(pairs)]
