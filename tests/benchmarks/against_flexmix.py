"""Fit the same models here and with R's flexmix, and print both log-likelihoods and the ratio of times.

Needs Rscript with flexmix (Debian: r-base-core, r-cran-flexmix). Further data comes as a folder of CSV files
and a table of cases with the columns name, file, formula, gate_formula, n_experts and family.
"""

import argparse
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm
from workloads import FORMULA, four_experts, timed

import moemodels as moe


def built_in_cases():
    def packaged(name):
        return getattr(sm.datasets, name).load_pandas().data

    yield "engel", packaged("engel"), "foodexp ~ income", "income", 2, "gaussian"
    yield "nile", packaged("nile"), "volume ~ year", "year", 2, "gaussian"
    yield "randhie", packaged("randhie").iloc[::5], "mdvis ~ lncoins + physlm + disea", "disea", 3, "poisson"
    yield "simulated", four_experts(2000), FORMULA, FORMULA[4:], 4, "gaussian"


def folder_cases(folder, table):
    for case in pd.read_csv(table or folder / "cases.csv", dtype={"gate_formula": str}).itertuples():
        yield case.name, pd.read_csv(folder / case.file), case.formula, case.gate_formula, case.n_experts, case.family


def flexmix(data, formula, gate_formula, n_experts, family, n_starts):
    """Its best log-likelihood and its seconds, on the very design matrices that we fit."""
    y, x = patsy.dmatrices(formula, data, return_type="dataframe")
    designs = {"y": y, "x": x, "z": patsy.dmatrix(gate_formula, data, return_type="dataframe")}
    columns = {
        f"{prefix}{j + 1}": values
        for prefix, design in designs.items()
        for j, (_, values) in enumerate(design.drop(columns="Intercept", errors="ignore").items())
    }
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "data.csv"
        pd.DataFrame(columns).dropna().to_csv(path, index=False)
        command = ["Rscript", Path(__file__).with_name("flexmix.R"), path, family, str(n_experts), str(n_starts)]
        llf, seconds = subprocess.run(command, capture_output=True, text=True, check=True).stdout.split()[-2:]
    return float(llf), float(seconds)


def compare(name, data, formula, gate_formula, n_experts, family, n_starts=None):
    """Print a line, and return the ratio of times (NaN if flexmix has no fit)."""
    options = {"gate_formula": gate_formula, "n_experts": n_experts, "family": family}

    def fit():
        return moe.MixtureOfExperts.from_formula(formula, data, **options).fit(n_starts=n_starts, disp=False)

    seconds, res = timed(fit, repeats=5)
    their_llf, their_seconds = flexmix(data, formula, gate_formula, n_experts, family, n_starts or 20)
    ratio = their_seconds / seconds if np.isfinite(their_llf) else np.nan
    verdict = "  LOWER" if res.llf < their_llf - 1e-3 else ""
    figures = f"{res.llf:12.3f} {their_llf:12.3f} {seconds:9.3f} {their_seconds:9.2f} {ratio:7.1f}"
    print(f"{name:16} {figures}{verdict}", flush=True)
    return ratio


def compare_all(title, cases):
    print(f"\n{title}\n{'':16} {'our llf':>12} {'flexmix llf':>12} {'our s':>9} {'flexmix s':>9} {'ratio':>7}")
    ratios = [compare(*case) for case in cases]
    print(f"geometric mean of the ratios {np.exp(np.nanmean(np.log(ratios))):.1f}, lowest {np.nanmin(ratios):.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="a folder of further data")
    parser.add_argument("--cases", type=Path, help="its table of cases (default: cases.csv in the folder)")
    parser.add_argument("--folder-only", action="store_true", help="skip the built-in cases")
    args = parser.parse_args()
    if shutil.which("Rscript") is None:
        parser.error("Rscript is not on the PATH. On Debian: apt-get install r-base-core r-cran-flexmix")
    if args.folder:
        compare_all("Default fit against 20 flexmix starts: further data", folder_cases(args.folder, args.cases))
    if not args.folder_only:
        compare_all("Default fit against 20 flexmix starts: packaged and simulated data", built_in_cases())
        one_start = ("20,000 rows", four_experts(20_000), FORMULA, FORMULA[4:], 4, "gaussian", 1)
        compare_all("One start each", [one_start])
