"""Speed and memory, beside Starsim, STIsim and epiworld: python experiments/benchmark.py [PART ...]

Needs the `benchmarks` extra. Each measurement has a process of its own, held to one core unless it says otherwise, on
whatever device JAX chooses. Times are wall-clock, per replicate, after a first run that compiles, and include bringing
the default outputs to the host. The best of several rounds counts, since other load only ever slows one.
peers.py says how the other tools' models differ.
"""

import argparse
import functools
import multiprocessing
import os
import resource
import statistics
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack

import outbreaks
import peers

SIZES = {"rsv": 2000, "si_vital": 500, "covid": 1000}


def process():
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def alone(function, *arguments, cores=1):
    """The function's result, and the peak memory in GB, from a new process."""
    with process() as pool:
        return pool.submit(_pinned, cores, function, arguments).result()


def _pinned(cores, function, arguments):
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    result = function(*arguments)
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e9 if sys.platform == "darwin" else 1e6)


def seconds(function, *arguments):
    start = time.perf_counter()
    function(*arguments)
    return time.perf_counter() - start


@functools.cache
def runner(name, size):
    """How many replicates make about a second's work, and the function that runs them from a seed."""
    if " on " in name:
        return _outbreak_runner(*name.split(" on "), size)
    if name in ("starsim", "epiworld"):
        replicate = getattr(peers, name)(size)
        count = max(1, (4000 if name == "starsim" else 300_000) // size)
        return count, lambda seed: statistics.mean(replicate(seed * count + k) for k in range(count))
    import jaxepi as je

    model = getattr(je.models, name)(size=size)
    count = max(1, 2 ** ((64 if name == "covid" else 256) * SIZES[name] // size).bit_length() // 2)

    def run(seed):
        frame = je.simulate(model, replicates=count, seed=seed, progress=False).final("s_num")
        return 1 - frame["s_num"].mean() / size

    return count, run


def _outbreak_runner(tool, network, size):
    ties, count = getattr(outbreaks, network)(size), min(max(1_600_000 // size, 8), 64)
    if tool == "epiworld":
        replicate = outbreaks.seirh_in_epiworld(size, ties)
        count = count if network == "small_world" else 2
        return count, lambda seed: statistics.mean(replicate(seed * count + k) for k in range(count))
    import jaxepi as je

    model, options = outbreaks.seirh(size, ties), {"replicates": count, "progress": False}
    return count, lambda seed: 1 - je.simulate(model, seed=seed, **options)["s_num"][..., -1].mean() / size


def _round(work, seed):
    count, run = runner(*work)
    start = time.perf_counter()
    attack = run(seed)
    return (time.perf_counter() - start) / count, attack


def interleaved(works, rounds=5):
    """For each (name, size, cores): the least seconds a replicate, the attack rate, and the peak memory in GB.

    Each has its own process, so that none slows another's garbage collection. They take turns, to share any other load.
    """
    with ExitStack() as stack:
        pools = {work: stack.enter_context(process()) for work in works}
        found = {work: [] for work in works}
        for seed in range(rounds + 1):
            for work, pool in pools.items():
                found[work].append(pool.submit(_pinned, work[2], _round, (work[:2], seed)).result())
    return {
        work: (min(taken for (taken, _), _ in its[1:]), statistics.mean(rate for (_, rate), _ in its), its[-1][1])
        for work, its in found.items()
    }


def speed():
    """The reference models against the peers, at 2,000 and 200,000 people."""
    works = [*SIZES.items(), ("starsim", 2000), ("epiworld", 2000), ("rsv", 200_000), ("starsim", 200_000)]
    found = interleaved([(name, size, 1) for name, size in works])
    for (name, size, _), (taken, attack, _) in found.items():
        ratio = taken / found["rsv", 200_000 if size == 200_000 else 2000, 1][0]
        note = f", attack rate {attack:.2f}" if name not in ("si_vital", "covid") else ""
        print(f"{name:9}{size:8,} people: {1000 * taken:8.2f} ms, {ratio:6.2f} times rsv{note}")


def outbreak():
    """The public benchmark against epiworld, and the same model where a few people have about 1,000 ties."""
    for network, size in (*(("small_world", 10**power) for power in (4, 5, 6)), ("heavy_tail", 10**5)):
        found = interleaved([(f"{tool} on {network}", size, 1) for tool in ("jaxepi", "epiworld")], 3)
        (ours, attack, _), (theirs, their_attack, _) = found.values()
        print(
            f"{network:12}{size:10,} people: {1000 * ours:7.2f} ms against {1000 * theirs:7.2f}, {theirs / ours:.1f} "
            f"times as fast; attack rates {attack:.4f} and {their_attack:.4f}"
        )


def _savings():
    import jaxepi as je

    def extinct(sim):
        return sim.count(sim.is_in("e", "ip", "is", "ia")) == 0

    rsv, one = je.models.rsv(), {"initial_prevalence": 0.0005}
    weak = one | {"inf_prob_family": 0.02, "inf_prob_community": 0.008}
    models = rsv.replace(stop_when=extinct), rsv
    pairs = {
        "five scenarios of rsv, against one": [
            (rsv, {"scenarios": names, "replicates": 256}) for names in (list(rsv.scenarios), ["none"])
        ],
        **{
            f"rsv from one case, {label}, with stop_when against without": [
                (model, {"params": params, "replicates": 1024}) for model in models
            ]
            for label, params in (("where most outbreaks last", one), ("where few do", weak))
        },
        "a ship whose crew have one cabin's number, against one each": [
            (outbreaks.ship(3711, shared), {"replicates": 64}) for shared in (True, False)
        ],
    }
    found = {}
    for label, pair in pairs.items():
        calls = [functools.partial(je.simulate, model, progress=False, **options) for model, options in pair]
        first, second = map(min, zip(*([seconds(call) for call in calls] for _ in range(4)), strict=True))
        found[label] = first / second
    return found


def savings():
    """What sharing between scenarios and ending early save, and the cost of a large group that has no ties."""
    for label, ratio in alone(_savings)[0].items():
        print(f"{label}: {ratio:.2f} times the time")


def _answer(name, count, cache, longest=30):
    """Seconds from a new process to some replicates. A peer's are extrapolated once they have taken `longest`."""
    os.environ["JAX_COMPILATION_CACHE_DIR"] = cache
    start = time.perf_counter()
    if name == "jaxepi":
        import jaxepi as je

        je.simulate(je.models.rsv(), replicates=count, progress=False).final("s_num")
        return time.perf_counter() - start
    replicate = getattr(peers, name)(SIZES["rsv"])
    replicate(0)
    first, done = time.perf_counter(), 1
    while done < count and time.perf_counter() < first + longest:
        replicate(done)
        done += 1
    return first - start + (time.perf_counter() - first) * (count - 1) / max(done - 1, 1)


def answer():
    """Seconds to an answer for rsv, with importing, fitting and compiling, from an empty cache and from a full one."""
    for count in (1, 100, 10_000):
        with tempfile.TemporaryDirectory() as cache:
            names = {"jaxepi": "jaxepi", "jaxepi again": "jaxepi", "Starsim": "starsim", "epiworld": "epiworld"}
            found = (f"{label} {alone(_answer, name, count, cache)[0]:.1f}" for label, name in names.items())
            print(f"{count:6,} replicates: {', '.join(found)}")


def cores():
    """rsv on two cores against one."""
    one, two = (taken for taken, _, _ in interleaved([("rsv", 2000, 1), ("rsv", 2000, 2)], 20).values())
    print(f"one core {1000 * one:.2f} ms, two cores {1000 * two:.2f} ms: {one / two:.2f} times as fast")


def scaling(plot=None):
    """Time and memory at 1, 10 and 100 times each model's size."""
    curves = {}
    for name, base in SIZES.items():
        last = None
        for (_, size, _), (taken, _, memory) in interleaved([(name, base * k, 1) for k in (1, 10, 100)], 3).items():
            curves.setdefault(name, {})[size] = taken
            growth = f" ({taken / last[0]:.1f} times the time, {memory / last[1]:.1f} the memory)" if last else ""
            print(f"{name:9}{size:8,} people: {1000 * taken:8.2f} ms, {memory:.2f} GB{growth}")
            last = taken, memory
    if plot:
        _plot(curves, plot)


def _plot(curves, path):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    for (name, curve), colour in zip(curves.items(), ("#0072B2", "#009E73", "#D55E00"), strict=True):
        ax.loglog(list(curve), [1000 * taken for taken in curve.values()], "o-", color=colour, label=name)
    ax.set(xlabel="People", ylabel="Milliseconds a replicate, on one core")
    ax.legend(frameon=False, fontsize="small")
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(path, dpi=110)


def _one_large(name, size):
    os.environ["JAX_ENABLE_COMPILATION_CACHE"] = "false"
    from examples import hiv_sti

    import jaxepi as je

    start = time.perf_counter()
    model = hiv_sti.build(size) if name == "hiv_sti" else je.models.rsv(size=size)
    built = time.perf_counter() - start
    return built, *(seconds(lambda: je.simulate(model, scenarios={"baseline": {}}, progress=False)) for _ in range(2))


def people():
    """One replicate of rsv with a million people, and of hiv_sti with 100,000 over 70 years."""
    for name, size in (("rsv", 1_000_000), ("hiv_sti", 100_000)):
        (built, first, second), memory = alone(_one_large, name, size)
        print(
            f"{name}, {size:,} people: {second:.1f} s, {memory:.2f} GB; "
            f"fit {built:.1f} s, compile {first - second:.1f} s"
        )


@functools.cache
def _hiv_sti(size):
    from examples import hiv_sti

    return hiv_sti.build(size)


def _week(name, seed, size=100_000, weeks=104):
    """Seconds a week. STIsim's leave out its start, and jaxepi's include its own."""
    if name != "hiv_sti":
        return seconds(peers.stisim(size, weeks, seed, name == "STIsim").run) / weeks
    import jaxepi as je

    model, options = _hiv_sti(size), {"steps": weeks, "seed": seed, "scenarios": {"baseline": {}}, "progress": False}
    return seconds(lambda: je.simulate(model, **options)) / weeks


def research():
    """A week of hiv_sti against one of STIsim's HIV, gonorrhoea and chlamydia, with 100,000 people."""
    with ExitStack() as stack:
        pools = {name: stack.enter_context(process()) for name in ("hiv_sti", "STIsim", "STIsim, moving monthly")}
        rounds = [
            [x.submit(_pinned, 1, _week, (name, seed)).result()[0] for name, x in pools.items()] for seed in range(4)
        ]
    best = [min(times[1:]) for times in zip(*rounds, strict=True)]
    for name, taken in zip(pools, best, strict=True):
        print(f"{name:24}{1000 * taken:7.1f} ms a week, {taken / best[0]:5.1f} times hiv_sti")


def _many(count):
    import jaxepi as je

    model = je.models.si_vital()
    return seconds(lambda: je.simulate(model, steps=26, replicates=count, keep="statistics").quantiles("i_num"))


def replicates():
    """Running statistics of half a year of si_vital, up to a million replicates, on every core."""
    for count in (10_000, 100_000, 1_000_000):
        taken, memory = alone(_many, count, cores=None)
        print(f"{count:9,} replicates: {memory:.2f} GB, {taken:.0f} s")


PARTS = {
    part.__name__: part for part in (outbreak, speed, savings, answer, cores, scaling, research, people, replicates)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--plot", metavar="FILE", help="where `scaling` draws cost against size")
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    sys.stdout.reconfigure(line_buffering=True)
    for name in options.parts or PARTS:
        print(f"\n{name}: {PARTS[name].__doc__}")
        scaling(options.plot) if name == "scaling" else PARTS[name]()
