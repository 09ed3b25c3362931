"""How time and memory grow with the rows, the cores and the family, as ratios measured in one run."""

import argparse
import tracemalloc

import numpy as np
from workloads import COVARIATES, FORMULA, four_experts, timed

import moemodels as moe


def arrays(n):
    data = four_experts(n)
    return data.y.to_numpy().copy(), np.column_stack([np.ones(n), data[COVARIATES]]).copy(order="C")


def fit(y, x, n_jobs=None):
    return moe.MixtureOfExperts(y, x, n_experts=4).fit(n_jobs=n_jobs, disp=False).bse


def peak_bytes(y, x):
    tracemalloc.start()
    fit(y, x)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def rows_and_cores(n):
    (y, x), small = arrays(n), arrays(n // 10)
    least_squares = timed(lambda: np.linalg.lstsq(x, y, rcond=None), 5)[0]
    seconds = {jobs: timed(lambda jobs=jobs: fit(y, x, jobs))[0] for jobs in (None, 1, 2)}
    peak = peak_bytes(y, x)
    print(f"{n:,} rows: default fit {seconds[None]:.2f} s, lstsq {least_squares:.3f} s")
    print(f"  time, in lstsq calls            {seconds[None] / least_squares:6.2f}")
    print(f"  peak extra memory, in inputs    {peak / (x.nbytes + y.nbytes):6.2f}")
    print(f"  ten times the rows: time        {seconds[None] / timed(lambda: fit(*small))[0]:6.2f}")
    print(f"  ten times the rows: memory      {peak / peak_bytes(*small):6.2f}")
    print(f"  two cores against one           {seconds[1] / seconds[2]:6.2f}")


def families(n):
    def seconds(data, **options):
        def work():
            return moe.MixtureOfExperts.from_formula(FORMULA, data, n_experts=4, **options).fit(disp=False)

        return timed(work)[0]

    gaussian = seconds(four_experts(n))
    print(f"{n:,} rows: default Gaussian fit {gaussian:.2f} s; others in multiples of it")
    for family in ("t", "negative_binomial"):
        print(f"  {family:31} {seconds(four_experts(n, family), family=family) / gaussian:6.2f}")
    by_group = {"groups": "group", "gate_formula": FORMULA[4:].replace("x", "z")}
    print(f"  {'groups of 5 rows':31} {seconds(four_experts(n, rows_a_group=5), **by_group) / gaussian:6.2f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--family-rows", type=int, default=20_000)
    args = parser.parse_args()
    rows_and_cores(args.rows)
    families(args.family_rows)
