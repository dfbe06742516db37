"""Seeded streams that every environment draws alike: numpy's legacy generator never changes."""

import math

import numpy as np

LONGEST = 3_000_000


def coin(rate):
    return lambda rng, n: (rng.random_sample(n) < rate).astype(float)


def beta(a, b):
    return lambda rng, n: rng.beta(a, b, n)


# (the mean under the null, the data)
ONE_MEAN = {
    "50%, but truly 70%": (0.5, coin(0.7)),
    "50%, but truly 55%": (0.5, coin(0.55)),
    "50%, but truly 51%": (0.5, coin(0.51)),
    "2%, but truly 4%": (0.02, coin(0.04)),
    "2%, but truly 2.4%": (0.02, coin(0.024)),
    "Beta(10, 30) against 0.22": (0.22, beta(10, 30)),
    "Beta(10, 30) against 0.248": (0.248, beta(10, 30)),
}

# (control, treatment)
TWO_ARMS = {
    "10% and 20%": (coin(0.1), coin(0.2)),
    "10% and 12%": (coin(0.1), coin(0.12)),
    "10% and 11%": (coin(0.1), coin(0.11)),
    "Beta(10, 30) and Beta(10.5, 29.5)": (beta(10, 30), beta(10.5, 29.5)),
}


def returning(rng, treated):
    """Four in five do as they did last month, when 10% converted. The arm raises the rest by half."""
    n = len(treated)
    before, afresh = coin(0.1)(rng, n), rng.random_sample(n) < np.where(treated, 0.15, 0.1)
    return np.where(rng.random_sample(n) < 0.8, before, afresh), before


def scores(rng, treated):
    before = rng.beta(2, 2, len(treated))
    return (4 * before + 3 * rng.beta(2 + 0.1 * treated, 2 - 0.1 * treated)) / 7, before


# (the true slope, the values and their covariate). Both have a correlation of about 0.8.
WITH_COVARIATE = {
    "10% and 11%, with last month": (0.8, returning),
    "scores, with an earlier score": (4 / 7, scores),
}


def sizes():
    total = 0
    while total < LONGEST:
        size = max(64, total // 8)
        total += size
        yield size


def one_mean(name, seed):
    rng = np.random.RandomState(seed)
    return ((ONE_MEAN[name][1](rng, size),) for size in sizes())


def two_arms(name, seed):
    rng, (control, treatment) = np.random.RandomState(seed), TWO_ARMS[name]
    for size in sizes():
        treated = rng.randint(2, size=size)
        yield np.where(treated, treatment(rng, size), control(rng, size)), treated


def with_covariate(name, seed):
    rng = np.random.RandomState(seed)
    for size in sizes():
        treated = rng.randint(2, size=size)
        value, before = WITH_COVARIATE[name][1](rng, treated)
        yield value, treated, before


def first_decision(feed, blocks):
    """Feed blocks until `feed` returns the n of a rejection. Infinity if it never does."""
    return next((n for block in blocks if (n := feed(*block))), math.inf)
