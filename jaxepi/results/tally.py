"""Running means and quantiles over replicates, which do not depend on how the replicates were batched."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from jaxepi.results.design import Design

# Quantiles come from a histogram of values rounded to these numbers of significant bits, out of float32's 24. Whole
# numbers up to 2**14 stay exact.
_WHOLE_BITS = 14
_FRACTIONAL_BITS = 11
_SIGN = np.int32(-(2**31))
_LEAST_WAITING = 2**16
_MOST_BINS_A_VALUE = 16


class Tally:
    """Sums and counts of some outputs, for each scenario and time. NaN is left out.

    Args:
        design: what is being run.
        outputs: the outputs to tally.
        quantiles: whether to count values as well as sum them.
    """

    def __init__(self, design: Design, outputs: Sequence[str], *, quantiles: bool = True) -> None:
        self.design = design
        self._shape = (len(design.plan.scenarios), len(design.times))
        self._sums = {name: np.zeros(self._shape) for name in outputs}
        self._counts = {name: np.zeros(self._shape, np.int64) for name in outputs}
        self._histograms = {name: _Histogram() for name in outputs if quantiles}

    def add(self, runs: range, series: Mapping[str, np.ndarray]) -> None:
        """Take in the next runs, whose series have shape (runs, times)."""
        replicates, series = self.design.plan.replicates, self.design.aligned(runs, series)
        for name, sums in self._sums.items():
            values = series[name]
            known = ~np.isnan(values)
            for scenario, rows in _by_scenario(runs, replicates):
                self._counts[name][scenario] += known[rows].sum(axis=0)
                if values.dtype.kind == "f":
                    # Adding one replicate at a time rounds the same way wherever the batches were cut.
                    terms = np.vstack([sums[scenario], np.where(known[rows], values[rows], 0)])
                    sums[scenario] = np.add.accumulate(terms)[-1]
                else:
                    sums[scenario] += values[rows].sum(axis=0, dtype=np.int64)
                if self._histograms:
                    cells = scenario * self._shape[1] + np.arange(self._shape[1])
                    self._histograms[name].add(*_counted(cells, values[rows], known[rows]))

    def scaled(self, design: Design, factors: Mapping[str, float]) -> "Tally":
        """The same runs, with some outputs multiplied."""
        new = Tally(design, list(self._sums))
        for name, histogram in self._histograms.items():
            factor, (keys, counts) = factors.get(name, 1), histogram.merged()
            new._sums[name], new._counts[name] = self._sums[name] * factor, self._counts[name]
            new._histograms[name].table = _keys(keys >> 32, _values(keys) * np.float32(factor)), counts
        return new

    def means(self, names: Sequence[str]) -> dict[str, np.ndarray]:
        """Means, of shape (scenarios, times)."""
        with np.errstate(invalid="ignore"):
            return {name: self._sums[name] / self._counts[name] for name in names}

    def quantiles(self, names: Sequence[str], q: np.ndarray) -> dict[str, np.ndarray]:
        """Quantiles, interpolated as NumPy's are, of shape (scenarios, times, quantiles)."""
        return {name: self._quantiles(name, q) for name in names}

    def final_values(self, name: str) -> np.ndarray:
        """(scenarios, replicates) the values at the last time, as they were rounded, in rising order with NaN last."""
        keys, counts = self._histograms[name].merged()
        scenario, time = np.divmod(keys >> 32, self._shape[1])
        found = np.full((self._shape[0], self.design.plan.replicates), np.nan)
        for at, row in enumerate(found):
            own = (scenario == at) & (time == self._shape[1] - 1)
            row[: counts[own].sum()] = _values(keys[own]).repeat(counts[own])
        return found

    def _quantiles(self, name: str, q: np.ndarray) -> np.ndarray:
        keys, counts = self._histograms[name].merged()
        sizes = self._counts[name].reshape(-1, 1)
        position = q * np.maximum(sizes - 1, 0)
        before = np.cumsum(sizes, axis=0) - sizes
        values, reached = np.append(_values(keys).astype(float), np.nan), np.cumsum(counts)
        below, above = (
            values[np.searchsorted(reached, before + rank.astype(np.int64), side="right")]
            for rank in (np.floor(position), np.ceil(position))
        )
        with np.errstate(invalid="ignore"):
            between = np.where(above == below, below, below + (above - below) * (position % 1))
        return np.where(sizes > 0, between, np.nan).reshape(*self._shape, len(q))

    def stored(self) -> dict[str, pd.DataFrame]:
        """The tables "sums" and "counts"."""
        sums, counts = [], []
        for name, histogram in self._histograms.items():
            keys, found = histogram.merged()
            every = np.arange(self._sums[name].size)
            sums.append(self._frame(name, every, sum=self._sums[name].ravel(), count=self._counts[name].ravel()))
            counts.append(self._frame(name, keys >> 32, value=_values(keys), count=found))
        return {"sums": pd.concat(sums, ignore_index=True), "counts": pd.concat(counts, ignore_index=True)}

    @classmethod
    def restored(cls, design: Design, tables: Mapping[str, pd.DataFrame]) -> "Tally":
        """The tally that was `stored`."""
        tally = cls(design, design.outputs)
        times = design.times
        for name in design.outputs:
            sums, counts = (tables[key][tables[key]["output"] == name] for key in ("sums", "counts"))
            tally._sums[name][:] = sums["sum"].to_numpy().reshape(tally._shape)
            tally._counts[name][:] = sums["count"].to_numpy().reshape(tally._shape)
            cells = design.plan.positions(counts["scenario"]) * len(times) + counts["time"].to_numpy() - times[0]
            keys = _keys(cells, counts["value"].to_numpy(np.float32))
            tally._histograms[name].table = keys, counts["count"].to_numpy()
        return tally

    def _frame(self, name: str, cells: np.ndarray, **columns: np.ndarray) -> pd.DataFrame:
        scenario, step = np.divmod(cells, self._shape[1])
        outputs = list(self._sums)
        output = pd.Categorical.from_codes(np.full(len(cells), outputs.index(name)), outputs)
        design = self.design
        return pd.DataFrame(
            {"scenario": design.plan.names(scenario), "output": output, "time": design.times[step], **columns}
        )


class _Histogram:
    """How often each int64 key was seen. New keys are buffered, to spread the cost of merging them."""

    def __init__(self) -> None:
        self.table = np.zeros(0, np.int64), np.zeros(0, np.int64)
        self._waiting: list[tuple[np.ndarray, np.ndarray]] = []
        self._waiting_size = 0

    def add(self, keys: np.ndarray, counts: np.ndarray) -> None:
        """Take in keys that are in order, which makes merging them quick."""
        self._waiting.append((keys, counts))
        self._waiting_size += len(keys)
        if self._waiting_size >= max(_LEAST_WAITING, len(self.table[0])):
            self.merged()

    def merged(self) -> tuple[np.ndarray, np.ndarray]:
        """The distinct keys in order, and their counts."""
        if self._waiting_size:
            keys, counts = (np.concatenate(each) for each in zip(self.table, *self._waiting, strict=True))
            order = np.argsort(keys, kind="stable")
            starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
            self.table = keys[order[starts]], np.add.reduceat(counts[order], starts)
        self._waiting, self._waiting_size = [], 0
        return self.table


def _by_scenario(runs: range, replicates: int) -> Iterator[tuple[int, slice]]:
    for scenario in range(runs[0] // replicates, runs[-1] // replicates + 1):
        yield scenario, slice(max(0, scenario * replicates - runs.start), (scenario + 1) * replicates - runs.start)


def _counted(cells: np.ndarray, values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct keys of the known values, of shape (replicates, cells), in order and with their counts."""
    whole = values.dtype.kind != "f"
    dropped = 24 - (_WHOLE_BITS if whole else _FRACTIONAL_BITS)
    bits = values.astype(np.float32).view(np.uint32)
    keys = _keys(cells, ((bits + np.uint32(1 << (dropped - 1))) >> dropped << dropped).view(np.float32))
    # Replicates are mostly close together, so a bin for each value between the extremes is far quicker than a sort.
    ranks = values.astype(np.int64) if whole else keys >> dropped
    low = ranks.min(axis=0)
    spans = ranks.max(axis=0).astype(float) - low + 1
    if not known.all() or spans.sum() > _MOST_BINS_A_VALUE * values.size:
        return np.unique(keys[known], return_counts=True)
    bins = ranks - low + (np.cumsum(spans) - spans).astype(np.int64)
    counts = np.bincount(bins.ravel())
    of_bin = np.empty(len(counts), np.int64)
    of_bin[bins] = keys
    seen = np.flatnonzero(counts)
    return of_bin[seen], counts[seen]


def _keys(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Integers that sort by cell, and then by float32 value."""
    bits = values.view(np.int32)
    return (cells << 32) | (bits ^ ((bits >> 31) | _SIGN)).view(np.uint32)


def _values(keys: np.ndarray) -> np.ndarray:
    bits = keys.astype(np.uint32).view(np.int32)
    return (bits ^ (~(bits >> 31) | _SIGN)).view(np.float32)
