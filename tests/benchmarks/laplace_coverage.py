"""Coverage of the 95% sandwich intervals of Laplace experts' slopes, under the model and under other errors."""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy import special

import moemodels as moe

ERRORS = {
    "Laplace": lambda rng, x: rng.laplace(size=len(x)),
    "Gaussian": lambda rng, x: rng.normal(size=len(x)),
    "t, 2 df": lambda rng, x: rng.standard_t(2, len(x)),
    "Gaussian, spread by x": lambda rng, x: (0.5 + np.abs(x)) * rng.normal(size=len(x)),
}
CASES = [*((errors, 1, n) for errors in ERRORS for n in (100, 1000)), ("Laplace", 2, 300), ("Laplace", 2, 1000)]


def replicate(errors, n_experts, n, seed):
    """Each slope's error and standard error."""
    rng = np.random.default_rng(seed)
    x, z = rng.normal(size=(2, n))
    second = (rng.random(n) > special.expit(0.8 + 1.5 * z)) & (n_experts == 2)
    data = pd.DataFrame({"x": x, "z": z, "y": np.where(second, -2 - x, 2 + 2 * x) + ERRORS[errors](rng, x)})
    model = moe.MixtureOfExperts.from_formula("y ~ x", data, gate_formula="z", n_experts=n_experts, family="laplace")
    res = model.fit(start_labels=second.astype(int), disp=False)
    slopes = [f"expert{own}:x" for own in range(n_experts)]
    return np.column_stack([res.params[slopes] - [2, -1][:n_experts], res.bse[slopes]])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 200
    print("errors | experts | rows | coverage | median standard error / spread | without one")
    for case in CASES:
        error, bse = np.array([replicate(*case, seed) for seed in range(replicates)]).T
        ratio = np.mean(np.nanmedian(bse, axis=1) / error.std(axis=1))
        figures = f"{np.mean(np.abs(error) < 1.96 * bse):.3f}", f"{ratio:.2f}", f"{np.isnan(bse).mean():.3f}"
        print(*case, *figures, sep=" | ", flush=True)
