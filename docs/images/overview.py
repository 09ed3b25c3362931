"""Draw the README's picture: python docs/images/overview.py"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import moemodels as moe

rng = np.random.default_rng(1)
x = rng.uniform(0, 10, 450)
regime = np.argmax([2.5 * (3.3 - x), 0 * x, 2.5 * (x - 6.8)] + rng.gumbel(size=(3, len(x))), axis=0)
y = np.choose(regime, [1 + 1.2 * x, 11 - 1.4 * x, 2.5 + 0.3 * x]) + rng.normal(0, np.array([0.3, 0.5, 0.8])[regime])
res = moe.MixtureOfExperts.from_formula("y ~ x", pd.DataFrame({"x": x, "y": y}), n_experts=3).fit()

figure, (fit, gate) = plt.subplots(1, 2, figsize=(9.5, 3.4), width_ratios=[3, 2], layout="constrained")
res.plot_fit(bands="experts", ax=fit)
res.plot_gate(ax=gate)
fit.set_title("Three regressions...", loc="left")
gate.set_title("...and a gate that chooses among them", loc="left")
gate.get_legend().remove()
for ax in (fit, gate):
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig(Path(__file__).with_suffix(".png"), dpi=90, metadata={"Software": None})
