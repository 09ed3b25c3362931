"""How often the bootstrap tests reject at 5%, beside the chi-square tests that they replace.

python tests/benchmarks/size_and_power.py [information] [likelihood]

Each bootstrap has 19 replicates, the fewest that give a test at 5%; more add power but leave the size. At a
local maximum some replicates fail, so there are 39.
"""

import sys
import time
import warnings

import numpy as np
import pandas as pd
from scipy import special, stats
from statsmodels.tools.numdiff import approx_fprime

import moemodels as moe

QUIET = {"n_jobs": 1, "disp": False}
LOCAL_START = [0, -0.7, -9, 1.1, 5.3, -0.3, 6.7, -0.3]  # one expert on two clumps, and two on the third


def lines(n, rng, gap=1.0, noise=None):
    x, z = rng.normal(size=(2, n))
    second = rng.random(n) > special.expit(0.8 + 1.5 * z)
    y = 1 + 2 * x - second * gap * (3 + 3 * x) + (rng.normal(size=n) if noise is None else noise(x))
    return pd.DataFrame({"y": y, "x": x, "z": z})


def regression(data, n_experts=2):
    return moe.MixtureOfExperts.from_formula("y ~ x", data, gate_formula="z", n_experts=n_experts)


def outer_product_pvalue(res):
    """White's test as n R-squared of ones on the scores and on the entries of s s' + H."""
    params, scores = res.params.to_numpy(), res.model.score_obs(res.params)
    n, k = scores.shape
    hessians = approx_fprime(params, lambda p: res.model.score_obs(p).ravel(), centered=True).reshape(n, k, k)
    left, right = np.tril_indices(k)
    columns = np.hstack([scores, scores[:, left] * scores[:, right] + hessians[:, left, right]])
    basis, sizes, _ = np.linalg.svd(columns / np.linalg.norm(columns, axis=0), full_matrices=False)
    basis = basis[:, sizes > 1e-6]
    return stats.chi2.sf(np.square(basis.sum(axis=0)).sum(), basis.shape[1] - k)


def report(title, count, pvalues):
    found = [pvalues(np.random.default_rng([len(title), number])) for number in range(count)]
    kept = np.array([pair for pair in found if pair is not None])
    bootstrap, asymptotic = 100 * (kept <= 0.05).mean(axis=0)
    print(f"{title:52} {len(kept)} of {count}: bootstrap {bootstrap:5.1f}%, chi-square {asymptotic:5.1f}%", flush=True)


def information():
    def both(res, rng, nrep=19):
        if res.converged:
            return res.information_matrix_test(nrep, rng=rng, **QUIET).pvalue, outer_product_pvalue(res)

    def searched(data, rng):
        return both(regression(data).fit(n_starts=4, rng=rng, **QUIET), rng)

    def heteroskedastic(rng):
        return searched(lines(200, rng, noise=lambda x: np.sqrt(0.4 + 0.6 * x**2) * rng.normal(size=200)), rng)

    def local(rng):
        data = pd.DataFrame({"y": rng.choice([-12, -6, 6], 600) + rng.normal(size=600)})
        try:
            res = moe.MixtureOfExperts.from_formula("y ~ 1", data, n_experts=3).fit(LOCAL_START, **QUIET)
        except moe.FitError:
            return None
        return both(res, rng, 39) if res.expert_params.loc["sigma"].max() > 2 else None

    for n, count in ((200, 300), (1000, 150)):
        report(f"Information matrix, true model, n = {n}", count, lambda rng, n=n: searched(lines(n, rng), rng))
    report("Information matrix, heteroskedastic errors, n = 200", 50, heteroskedastic)
    report("Information matrix, local maximum, n = 600", 25, local)


def likelihood():
    def both(rng, gap):
        test = regression(lines(200, rng, gap), 1).fit(**QUIET).bootstrap_lr_test(19, n_starts=2, rng=rng, **QUIET)
        return test.pvalue, stats.chi2.sf(test.statistic, 5)

    report("Likelihood ratio, one expert, n = 200", 150, lambda rng: both(rng, 0.0))
    report("Likelihood ratio, two close experts, n = 200", 30, lambda rng: both(rng, 0.3))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or ["information", "likelihood"]:
        {"information": information, "likelihood": likelihood}[name]()
    print(f"{time.process_time():.0f} CPU seconds")
