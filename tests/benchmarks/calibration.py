"""Simulation-based calibration (Talts et al., 2018) of `sample_posterior` on two Gaussian experts.

Each replicate draws parameters from the prior and data from them, then fits and samples as a user would. If the
draws are from the posterior, the rank of the truth among them is uniform. Labels are arbitrary, so every quantity
is one that relabelling leaves alone: experts are ordered by their intercepts, in each draw and in the truth.

    python tests/benchmarks/calibration.py [--replicates 300] [--method nuts]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import moemodels as moe

ROWS, KEPT, THINNING, BINS = 100, 99, 3, 10
X = np.linspace(-2, 2, ROWS)
# The weak priors scale with the response, so they cannot generate it; these are fixed in advance.
PRIORS = {
    "gate*": stats.norm(0, 1),
    "expert*:Intercept": stats.norm(0, 2),
    "expert*:x": stats.norm(0, 1),
    "expert*:sigma": stats.lognorm(0.3, scale=0.5),
}


def draw_truth(rng):
    """In the order of `params`, and without the package."""
    experts = rng.normal([0, 0, np.log(0.5)], [2, 1, 0.3], (2, 3))
    return np.r_[rng.normal(size=2), experts.ravel()]


def parts(params):
    """The log odds of the first expert, and both experts' means and sigmas, at each row."""
    experts = params[:, 2:].reshape(-1, 2, 3)
    return params[:, :1] + params[:, 1:2] * X, experts[..., :1] + experts[..., 1:2] * X, np.exp(experts[..., 2:])


def quantities(params, y):
    odds, means, sigmas = parts(params)
    weights = special.expit(np.stack([odds, -odds], axis=1))
    swapped = np.hstack([-params[:, :2], params[:, 5:], params[:, 2:5]])
    ordered = np.where(params[:, [2]] < params[:, [5]], params, swapped)
    names = [f"{side} expert: {name}" for side in ("lower", "upper") for name in ("intercept", "slope", "log sigma")]
    table = pd.DataFrame(ordered, columns=["gate: intercept", "gate: slope", *names])
    table["mean at x = 2"] = (weights * means).sum(axis=1)[:, -1]
    table["log-likelihood"] = np.log((weights * stats.norm.pdf(y, means, sigmas)).sum(axis=1)).sum(axis=1)
    return table


def replicate(seed, method):
    rng = np.random.default_rng(seed)
    truth = draw_truth(rng)[None]
    odds, means, sigmas = (part[0] for part in parts(truth))
    y = np.where(rng.random(ROWS) < special.expit(odds), *rng.normal(means, sigmas))
    res = moe.MixtureOfExperts.from_formula("y ~ x", {"y": y, "x": X}, priors=PRIORS).fit(disp=False)
    tuning = {"tune": 150} if method == "nuts" else {}
    posterior = res.sample_posterior(KEPT * THINNING, 1, method, rng=rng, n_jobs=1, disp=False, **tuning)
    draws = posterior.draws.to_numpy()[::THINNING]
    return (quantities(draws, y) < quantities(truth, y).iloc[0]).sum(), posterior.divergences or 0


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--replicates", type=int, default=300)
    parser.add_argument("--method", default="nuts")
    options = parser.parse_args()
    with warnings.catch_warnings(action="ignore"):  # short chains are warned of; no replicate is left out
        ranks, divergences = zip(*(replicate(seed, options.method) for seed in range(options.replicates)))
    print(f"{options.method}: {len(ranks)} replicates, {np.count_nonzero(divergences)} with a divergence")
    print(f"{'':26}{'ranks by tenth':42}{'chi2 p':>7}{'in 90%':>8}")
    for name, own in pd.DataFrame(ranks).items():
        counts = np.bincount(own * BINS // (KEPT + 1), minlength=BINS)
        histogram = "".join(f"{count:4d}" for count in counts)
        print(f"{name:24}{histogram:44}{stats.chisquare(counts).pvalue:7.3f}{own.between(5, 94).mean():8.3f}")


if __name__ == "__main__":
    main()
