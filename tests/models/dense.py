"""A plain simulator with n by n matrices, which shares no code with jaxepi."""

import numpy as np
from scipy.special import expit


def seir(rng, age, *, first, formation, persistence, steps, cases, inf_prob, acts, ei, ir, death, multiplier, birth):
    """One replicate: ageing, departures, arrivals, network, infection, progression.

    `first` and `formation` are (edges, absdiff) coefficients. Returns rows of s, e, i, r, edges and mean age.
    """

    def draw(coefficients, shift):
        log_odds = coefficients[0] + shift + coefficients[1] * np.abs(age[:, None] - age)
        return np.triu(rng.random(log_odds.shape) < expit(log_odds), 1)

    size, age = len(age), age.astype(float)
    status = np.zeros(size, int)
    status[rng.choice(size, cases, replace=False)] = 2
    ties, rows = draw(first, 0), []
    for time in range(1, steps + 1):
        if time > 1:
            stays = rng.random(len(age)) >= death * np.where(status == 2, multiplier, 1)
            born = rng.poisson(birth * stays.sum())
            age, status = np.pad(age[stays] + 1 / 12, (0, born)), np.pad(status[stays], (0, born))
            ties = np.pad(ties[np.ix_(stays, stays)], (0, born))
            ties = np.where(ties, rng.random(ties.shape) < persistence, draw(formation, np.log(size / len(age))))
            exposures = (ties | ties.T)[:, status == 2].sum(1)
            status[(status == 0) & (rng.random(len(age)) >= (1 - inf_prob) ** (acts * exposures))] = 1
            status += rng.random(len(age)) < np.array([0, ei, ir, 0])[status]
        rows.append([*np.bincount(status, minlength=4), ties.sum(), age.mean()])
    return np.array(rows)
