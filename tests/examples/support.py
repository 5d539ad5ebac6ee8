import runpy
from pathlib import Path

import numpy as np

EXAMPLES = Path(__file__).resolve().parents[2] / "experiments" / "examples"


def example(name):
    """The names that an example's file defines."""
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def standard_error(values):
    return np.std(values, ddof=1) / np.sqrt(len(values))


def assert_mean(values, expected):
    """One value for each independent replicate, whose mean is within four standard errors of the law's."""
    assert abs(np.mean(values) - expected) < 4 * standard_error(values), (np.mean(values), expected)
