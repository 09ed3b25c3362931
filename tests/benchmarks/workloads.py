"""Data and timing for the speed benchmarks."""

import statistics
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

COVARIATES = [f"x{j}" for j in range(10)]
FORMULA = "y ~ " + " + ".join(COVARIATES)


def four_experts(n, family="gaussian", rows_a_group=1, seed=0):
    """10 standard normal covariates in the gate and in 4 experts. With groups, the gate sees each one's `z0`..."""
    truth, rng = np.random.default_rng(seed), np.random.default_rng(seed + 1)
    gate, slopes, intercepts = truth.normal(0, 0.5, (10, 4)), truth.normal(size=(10, 4)), truth.normal(0, 2, 4)
    x = rng.normal(size=(n, 10))
    z = x[::rows_a_group]
    expert = (special.softmax(z @ gate, axis=1).cumsum(axis=1)[:, :-1] < rng.random((len(z), 1))).sum(axis=1)
    group = np.arange(n) // rows_a_group
    mean = (intercepts + x @ slopes)[np.arange(n), expert[group]]
    if family == "negative_binomial":
        y = rng.negative_binomial(5, 5 / (5 + np.exp(2.5 + 0.3 * mean)))
    else:
        noise = rng.standard_t(5, n) if family == "t" else rng.normal(size=n)
        y = mean + np.array([0.5, 0.75, 1.0, 1.25])[expert[group]] * noise
    data = pd.DataFrame(x, columns=COVARIATES).assign(y=y)
    if rows_a_group > 1:
        data = data.assign(group=group, **{f"z{j}": z[group, j] for j in range(10)})
    return data


def timed(work, repeats=3):
    """The median seconds of `work`, and its last result."""
    seconds = []
    for _ in range(repeats):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            start = time.perf_counter()
            result = work()
            seconds.append(time.perf_counter() - start)
    return statistics.median(seconds), result
