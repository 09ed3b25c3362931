"""Regimes of US interest rates, 1959 to 2009: choose the number of experts, and read the fit.

The quarterly data ship with statsmodels, and come from the Federal Reserve and the Bureau of Labor Statistics.
"""

import statsmodels.api as sm

import moemodels as moe

data = sm.datasets.macrodata.load_pandas().data
model = moe.MixtureOfExperts.from_formula("tbilrate ~ infl", data, gate_formula="unemp")
choice = moe.select_n_experts(model, range(1, 4), criterion="bic", cov_type="HAC", cov_kwds={"maxlags": 4})
print(choice, choice.best.summary(), sep="\n\n")
