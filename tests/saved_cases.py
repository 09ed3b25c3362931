"""The objects in tests/saved, which every later release must open, and what is compared after loading.

    python tests/saved_cases.py

writes those that the current format's folder lacks. Never replace the files of a format that has been released.
"""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import stats
from simulated import panel, two_counts, two_lines

import moemodels as moe
from moemodels.storage.state import VERSION

FOLDER = Path(__file__).parent / "saved"


def data():
    """Rows for every case. They are stored beside the files, since NumPy's random streams may change."""
    frame = two_lines(120).assign(count=two_counts(120).y, hours=two_counts(120).hours)
    frame["second"] = frame.y + frame.z
    frame["high"] = np.where(frame.y > 0, "yes", "no")
    frame["grade"] = np.digitize(frame.y + 2 * np.sin(np.arange(120)), [-2, 0.5])
    frame["subject"] = np.arange(120) // 4
    frame["grouped"] = panel(60).sort_values("subject").y.to_numpy()[:120]
    return frame.round(6)


def dated(frame):
    return frame.set_axis(pd.date_range("2001-01-01", periods=len(frame), freq="MS", tz="Europe/Paris", name="month"))


def _model(formula, frame, **options):
    options.setdefault("gate_formula", "z")
    return moe.MixtureOfExperts.from_formula(formula, frame, eval_env={"knots": [0.1]}, **options)


def _fit(formula, frame, **options):
    return _model(formula, frame, **options).fit(n_starts=4)


def _without_rows(res):
    res.remove_data()
    return res


CASES = {
    "transforms": lambda d: _fit(
        "y ~ bs(x, knots=knots, degree=2, lower_bound=-5, upper_bound=5) + C(g, Sum)",
        d,
        gate_formula="center(z) + standardize(x)",
    ),
    "splines": lambda d: _without_rows(
        _fit("y ~ cr(x, df=3, constraints='center') + te(cc(z, df=2), constraints='center')", d, n_experts=1)
    ),
    "counts": lambda d: _fit("count ~ x", d, family=["zero", "negative_binomial"], exposure="hours"),
    "probit": lambda d: _fit("high ~ z", d, family=sm.families.Binomial(sm.families.links.Probit()), n_experts=1),
    "ordered": lambda d: _fit("grade ~ x", d, family="ordered_logit", n_experts=1),
    "two_responses": lambda d: _fit("y + second ~ x", d, gate="gaussian"),
    "constraints": lambda d: _fit("y ~ x + z", d, family="t", shared=["z"], fixed={"*:df": 5}, scale_formula="x"),
    "priors": lambda d: _fit("y ~ x", d, priors={"expert*:x": stats.norm(0, scale=3)}),
    "tree": lambda d: _fit("y ~ x", d, gate=moe.TreeGate([1, 2], level_formulas=["z", "1"]), priors="weak"),
    "mixed": lambda d: _fit("grouped ~ x", d, family=moe.MixedGaussian("1"), groups="subject", gate_formula="1"),
    "lags": lambda d: _fit("y ~ lag(y, 1) + x", dated(d)),
    "arrays": lambda d: moe.MixtureOfExperts(d.y, d[["hours", "x"]]).fit(n_starts=4),
    "penalised": lambda d: _model("y ~ x + z + g", d).fit_regularized(alphas=5),
    "selection": lambda d: moe.select_n_experts(_model("y ~ x", d), [1, 2], n_starts=4),
    "bootstrap": lambda d: _fit("y ~ x", d).bootstrap(4, n_jobs=1),
    "bootstrap_test": lambda d: _fit("y ~ x", d).information_matrix_test(4, n_jobs=1),
    "posterior": lambda d: _fit("y ~ x", d, priors="weak").sample_posterior(20, method="laplace"),
}


def figures(name, saved, frame):
    """Numbers that depend on every part of a saved object, and not on how a later release would fit it."""
    if name == "bootstrap":
        return np.ravel(saved.bse).tolist()
    if name == "bootstrap_test":
        return [saved.statistic, saved.pvalue]
    res = saved.best if name == "selection" else saved
    new = {"lags": dated(frame), "arrays": frame[["hours", "x"]]}.get(name, frame).iloc[:6]
    parts = [res.predict(new)]
    if name != "posterior":
        parts += [res.params, res.bse, [res.llf, res.bic], res.gate_probs(new)]
    if name not in ("splines", "posterior"):
        parts.append([res.model.loglike(res.params)])
    return np.concatenate([np.asarray(part, dtype=float).ravel() for part in parts]).tolist()


def main():
    warnings.simplefilter("ignore")
    folder = FOLDER / f"format{VERSION}"
    folder.mkdir(parents=True, exist_ok=True)
    if not (folder / "data.csv").exists():
        data().to_csv(folder / "data.csv", index=False)
    frame = pd.read_csv(folder / "data.csv")
    for name, build in CASES.items():
        if not (folder / f"{name}.moe").exists():
            saved = build(frame)
            saved.save(folder / f"{name}.moe")
            (folder / f"{name}.json").write_text(json.dumps(figures(name, saved, frame)) + "\n")
            if name == "transforms":
                (folder / f"{name}.pickle").write_bytes(pickle.dumps(saved, protocol=4))


if __name__ == "__main__":
    main()
