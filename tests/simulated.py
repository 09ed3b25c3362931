"""Data with known parameters, for the tests."""

import numpy as np
import pandas as pd
from scipy import special


def two_lines(n=400, seed=0):
    """Expert 0, with probability expit(0.8 + 1.5 z): y = 1 + 2 x, sigma 0.5. Expert 1: y = -2 - x, sigma 1."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    first = rng.random(n) < special.expit(0.8 + 1.5 * z)
    y = np.where(first, 1 + 2 * x + 0.5 * rng.normal(size=n), -2 - x + rng.normal(size=n))
    return pd.DataFrame({"y": y, "x": x, "z": z, "g": rng.choice(list("abc"), n), "expert": np.where(first, 0, 1)})


def two_counts(n=600, seed=0):
    """The gate of `two_lines`, with Poisson log means 2.2 + 0.3 x and 0.2 - 0.5 x, plus log(hours)."""
    data = two_lines(n, seed)
    rng = np.random.default_rng(seed + 1)
    hours = rng.uniform(0.5, 2, n)
    mean = hours * np.exp(np.where(data.expert == 0, 2.2 + 0.3 * data.x, 0.2 - 0.5 * data.x))
    return data.assign(y=rng.poisson(mean), hours=hours)


def panel(n_groups=80, seed=0):
    """The experts of `two_lines`, one a subject; subjects have 1 to 7 rows, in shuffled order."""
    rng = np.random.default_rng(seed)
    subject = rng.permutation(np.repeat(np.arange(n_groups), rng.integers(1, 8, n_groups)))
    z, x = rng.normal(size=n_groups), rng.normal(size=len(subject))
    first = (rng.random(n_groups) < special.expit(0.8 + 1.5 * z))[subject]
    y = np.where(first, 1 + 2 * x + 0.5 * rng.normal(size=len(x)), -2 - x + rng.normal(size=len(x)))
    return pd.DataFrame({"y": y, "x": x, "z": z[subject], "subject": subject, "expert": np.where(first, 0, 1)})
