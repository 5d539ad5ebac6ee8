"""US mortality by age, and the ages that the models with births and deaths start from."""

import numpy as np

# Deaths per 100,000 a year at ages under 1, 1-4, 5-9, ... 80-84 and 85 up, as used in EpiModel's teaching models.
_DEATHS = (
    *(588.45, 24.8, 11.7, 14.55, 47.85, 88.2, 105.65, 127.2, 154.3, 206.5),
    *(309.3, 495.1, 736.85, 1051.15, 1483.45, 2294.15, 3642.95, 6139.4, 13938.3),
)
_YEARS = (1, 4, *[5] * 16, 1)


def departure_rates(steps_per_year: int) -> np.ndarray:
    """The probability of dying in a step, for each whole age from 0 to 85."""
    return np.repeat(_DEATHS, _YEARS) / 100_000 / steps_per_year


def even_ages(size: int) -> np.ndarray:
    """Whole ages from 0 to 85, as many of each as can be."""
    return 86 * np.arange(size) // size
