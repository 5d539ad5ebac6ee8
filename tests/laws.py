"""Assertions about random results. Each fails by chance about once in 15,000 seeds."""

import numpy as np
from scipy import stats

Z = 4.0
P_VALUE = 2 * stats.norm.sf(Z)


def assert_mean(values, expected):
    """Independent values have this mean, within Z standard errors."""
    values = np.asarray(values, float)
    assert abs(values.mean() - expected) <= Z * values.std(ddof=1) / np.sqrt(len(values)), values.mean()


def assert_binomial(successes, trials, probability):
    """By the exact binomial test."""
    assert stats.binomtest(int(successes), int(trials), probability).pvalue > P_VALUE, successes / trials


def assert_frequencies(counts, probabilities):
    """By Pearson's chi-square test."""
    counts, probabilities = np.asarray(counts), np.asarray(probabilities)
    assert stats.chisquare(counts, counts.sum() * probabilities / probabilities.sum()).pvalue > P_VALUE, counts


def assert_same_law(first, second):
    """Two samples agree in mean, within Z standard errors, and in shape, by the Kolmogorov-Smirnov test."""
    first, second = np.asarray(first, float), np.asarray(second, float)
    error = np.sqrt(first.var(ddof=1) / len(first) + second.var(ddof=1) / len(second))
    assert abs(first.mean() - second.mean()) <= Z * error, (first.mean(), second.mean())
    # Rounding lines up values that float32 and float64 hold differently.
    assert stats.ks_2samp(first.round(4), second.round(4), method="asymp").pvalue > P_VALUE


def error_of_long_run_mean(sd, memory, steps, replicates):
    """The standard error of the mean of stationary series whose autocorrelation at lag k is `(1 - 1 / memory) ** k`."""
    lags = np.arange(1, steps)
    return sd * np.sqrt((1 + 2 * (1 - lags / steps) @ (1 - 1 / memory) ** lags) / steps / replicates)
