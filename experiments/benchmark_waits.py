"""How long a user waits, beside the last release: python experiments/benchmark_waits.py [PART ...]

Run it in a git clone, from which it takes the release's code. Each measurement has a new process, which may use every
core unless it says otherwise, and the two versions take turns. A cold run starts with an empty cache. Times are
wall-clock, and each figure is the median over the rounds of a ratio within a round.
"""

import argparse
import io
import json
import os
import resource
import statistics
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "2e4a379"


def notebook_cell(rate=0.1, more=(), **options):
    """The seconds that it takes to fit and build the README's model, and to run ten replicates."""
    import jaxepi as je

    start = time.perf_counter()
    people = je.Population({"age": ["child"] * 300 + ["adult"] * 700})
    contacts = je.fit_network(people, 'edges + nodematch("age")', targets=[1500, 1200], duration=10)
    processes = [
        je.resimulate(),
        je.transmission("s", "i", infectious="i", inf_prob="inf_prob"),
        je.progression(je.Transition("i", "r", rate=rate)),
        *more,
    ]
    arguments = {
        "states": ["s", "i", "r"],
        "parameters": {"inf_prob": 0.12},
        "initial": [je.first_cases("i", count=10)],
    }
    model = je.Model(people, layers={"contacts": contacts}, processes=processes, **arguments)
    je.simulate(model, **{"steps": 100, "replicates": 10} | options)
    return time.perf_counter() - start


def waning(sim):
    return sim.set(status="s", where=sim.chance(0.01, where=sim.is_in("r")))


def one_cell():
    return notebook_cell()


def many_cells():
    return {
        "cold": notebook_cell(),
        "the same model built again": notebook_cell(),
        "and one more step": notebook_cell(steps=101),
        "and a timed change": notebook_cell(params={"inf_prob": {20: 0.05}}),
        "and fewer outputs": notebook_cell(outputs="i_num"),
        "one rate edited": notebook_cell(rate=0.11),
        "one process added": notebook_cell(more=[waning]),
    }


def serve():
    """For each model, size and number of replicates on standard input, the seconds on one core and the peak GB."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:1])
    import outbreaks
    from examples import hiv_sti

    import jaxepi as je

    models, others = (
        {},
        {"traced_city": outbreaks.traced_city, "hiv_sti": lambda size: hiv_sti.build(size, False).replace(steps=52)},
    )
    for line in sys.stdin:
        name, size, replicates = line.split()
        if line not in models:
            models[line] = (others.get(name) or getattr(je.models, name))(size=int(size))
        start = time.perf_counter()
        je.simulate(models[line], replicates=int(replicates))
        print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, flush=True)


def started(tree, cache, *arguments, **options):
    import matplotlib

    settings = {"PYTHONPATH": str(tree), "MPLCONFIGDIR": matplotlib.get_cachedir()}
    settings |= dict.fromkeys(["HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"], str(cache))
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL, "text": True}
    return subprocess.Popen([sys.executable, *arguments], env=os.environ | settings, cwd=tree, **pipes, **options)


def measured(tree, cache, function):
    return json.loads(started(tree, cache, __file__, "--child", function.__name__).communicate()[0])


def show(label, ratios):
    print(f"{label:38}{statistics.median(ratios):6.2f}   ({min(ratios):.2f} to {max(ratios):.2f})")


def waits(release, rounds):
    """The README's model, with ten replicates and imports apart. The cold run is a share of the release's."""
    shares, colds = {}, []
    for _ in range(rounds):
        with tempfile.TemporaryDirectory() as cache:
            old, found = measured(release, Path(cache, "old"), one_cell), measured(ROOT, cache, many_cells)
            found["the same script in a new process"] = measured(ROOT, cache, one_cell)
        colds.append((found["cold"], old))
        for label, seconds in found.items():
            shares.setdefault(label, []).append(seconds / (old if label == "cold" else found["cold"]))
    for label, ratios in shares.items():
        show(label, ratios)
    print("cold runs: {:.1f} s, and {:.1f} s for the release".format(*map(statistics.median, zip(*colds, strict=True))))


def command(release, rounds):
    """A cold `jaxepi run rsv`, from start to exit, as a share of the release's."""

    def seconds(tree):
        with tempfile.TemporaryDirectory() as folder:
            start = time.perf_counter()
            child = started(tree, Path(folder, "cache"), "-m", "jaxepi", "run", "rsv", "--out", Path(folder, "out"))
            child.communicate()
            assert child.returncode == 0
            return time.perf_counter() - start

    times = [(seconds(ROOT), seconds(release)) for _ in range(rounds)]
    show("cold", [new / old for new, old in times])
    print("{:.1f} s, and {:.1f} s for the release".format(*map(statistics.median, zip(*times, strict=True))))


def warm(release, rounds):
    """Each reference model once it is compiled, on one core: how many times as fast as the release."""

    def taken(child, work):
        print(work, file=child.stdin, flush=True)
        return [float(word) for word in child.stdout.readline().split()]

    small = ("rsv 2000 512", "covid 1000 128", "si_vital 500 512", "hiv_sti 5000 8")
    for work in (*small, "rsv 200000 4", "traced_city 1000000 1"):
        with tempfile.TemporaryDirectory() as cache:
            children = [started(x, cache, __file__, "--child", "serve", stdin=subprocess.PIPE) for x in (ROOT, release)]
            first, *found = ([taken(child, work) for child in children] for _ in range(1 + rounds))
            for child in children:
                child.communicate()
        show("{}, {} people".format(*work.split()), [old[0] / new[0] for new, old in found])
        for label, at_first, later in zip(("now", "release"), first, zip(*found, strict=True), strict=True):
            best, memory = min(later)[0], later[-1][1]
            print(f"    {label}: {best:.2f} s, after {at_first[0] - best:.1f} s of compiling; {memory:.2f} GB")


PARTS = {part.__name__: part for part in (waits, command, warm)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"any of {', '.join(PARTS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--child", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        print(json.dumps(globals()[options.child]()))
        sys.exit()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"unknown part {unknown.pop()!r}; choose from {', '.join(PARTS)}")
    sys.stdout.reconfigure(line_buffering=True)
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.run(
            ["git", "archive", RELEASE, "jaxepi"], cwd=ROOT, capture_output=True, check=True
        ).stdout
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        # An installed package has its bytecode already.
        subprocess.run([sys.executable, "-m", "compileall", "-q", release, ROOT / "jaxepi"], check=True)
        for name in options.parts or PARTS:
            print(f"\n{name}: {PARTS[name].__doc__}")
            PARTS[name](release, options.rounds)
