"""Variable selection with 500 rows, 100 covariates and 2 experts: what it finds, and what its path costs.

    python tests/benchmarks/variable_selection.py [simulations]

Each expert has 5 effects, and the gate 2; all 100 covariates are offered to all three. Costs are in default fits
of the true model on the same data, by CPU time, and include the search and the choice of the penalty.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special

import moemodels as moe

DESIGNS = {
    "standard": {},
    "strong effects": {"effect": 2.0, "sigma": 0.5},
    "opposite effects": {"opposite": True},
    "correlated (0.5)": {"correlation": 0.5},
    "150 rows, 200 covariates": {"n": 150, "p": 200, "effect": 2.0, "sigma": 0.5},
}


def simulate(seed, n=500, p=100, effect=1.0, sigma=1.0, correlation=0.0, opposite=False):
    """The response, the design with its constant, and the true slopes of both experts and of the gate."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, p))
    for j in range(1, p):
        x[:, j] = correlation * x[:, j - 1] + np.sqrt(1 - correlation**2) * x[:, j]
    slopes, places = np.zeros((3, p)), rng.permutation(p)
    slopes[0, places[:5]] = effect * rng.choice([-1, 1], 5)
    slopes[1, places[5:10]] = effect * rng.choice([-1, 1], 5)
    if opposite:
        slopes[1] = -slopes[0]
    slopes[2, places[10:12]] = 1.5, -1.0
    first = rng.random(n) < special.expit(x @ slopes[2])
    y = np.where(first, x @ slopes[0], x @ slopes[1]) + sigma * rng.normal(size=n)
    return y, np.column_stack([np.ones(n), x]), slopes


def timed(work):
    began = time.process_time()
    return work(), time.process_time() - began


def measure(seed, design):
    y, x, slopes = simulate(seed, **design)
    true = slopes != 0
    used = [x[:, np.r_[True, columns]] for columns in (true[0] | true[1], true[2])]
    _, plain = timed(lambda: moe.MixtureOfExperts(y, *used).fit(n_jobs=1, disp=False))
    for method in ("scad", "lasso"):
        res, seconds = timed(lambda m=method: moe.MixtureOfExperts(y, x).fit_regularized(m, n_jobs=1, disp=False))
        estimates = np.vstack([res.expert_params.to_numpy()[1:-1].T, res.gate_params.to_numpy()[1:].T])
        order = min([0, 1, 2], [1, 0, 2], key=lambda order: np.abs(estimates[order] - slopes)[:2].sum())
        chosen = estimates[order] != 0
        yield {
            "method": method,
            "found %": 100 * chosen[true].mean(),
            "false %": 100 * chosen[~true].mean(),
            "points fitted": res.path.table["llf"].count(),
            "seconds": seconds,
            "plain seconds": plain,
        }


def main(simulations=20):
    warnings.simplefilter("ignore")
    list(measure(simulations, {}))  # imports and caches
    lines = [
        {"design": name, **line} for name, d in DESIGNS.items() for s in range(simulations) for line in measure(s, d)
    ]
    table = pd.DataFrame(lines).groupby(["design", "method"], sort=False).mean()
    table["cost"] = table["seconds"] / table["plain seconds"]
    print(table.round(2).to_string())
    default = table.loc["standard", "scad"]
    met = default["found %"] >= 95 and default["false %"] <= 5 and default["cost"] <= 10
    print(f"Targets for the default (95% found, 5% false, cost 10): {'met' if met else 'MISSED'}")
    return not met


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
