"""Engel's (1857) household budgets, from statsmodels: choose the number of experts, and read the fit."""

import statsmodels.api as sm

import moemodels as moe

data = sm.datasets.engel.load_pandas().data
model = moe.MixtureOfExperts.from_formula("foodexp ~ income", data)
choice = moe.select_n_experts(model, range(1, 4), criterion="bic")
print(choice, choice.best.summary(), sep="\n\n")
