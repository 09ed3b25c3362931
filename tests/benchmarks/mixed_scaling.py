"""How the cost of mixed-effects experts grows with the number of groups, and one expert beside MixedLM."""

import time

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import moemodels as moe


def curves(n_groups, second):
    """Groups of 1 to 9 rows with random intercepts and slopes; a share `second` of them follows another line."""
    rng = np.random.default_rng(0)
    group = np.repeat(np.arange(n_groups), rng.integers(1, 10, n_groups))
    x, noise = rng.normal(size=(2, len(group)))
    lines = np.where(rng.random((n_groups, 1)) < second, [-3, -1], [1, 2]) + rng.normal(size=(n_groups, 2)) * [1, 0.5]
    return pd.DataFrame({"y": lines[group, 0] + lines[group, 1] * x + 0.5 * noise, "x": x, "group": group})


def model_of(data, n_experts):
    return moe.MixtureOfExperts.from_formula(
        "y ~ x", data, n_experts=n_experts, gate_formula="1", groups="group", family=moe.MixedGaussian("x")
    )


def cpu_seconds(work, repeats=1):
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def main():
    print("groups   Hessian, per group, against the first row   default fit (CPU s)")
    first = None
    for n_groups in (1_000, 10_000, 100_000):
        model = model_of(curves(n_groups, 0.4), 2)
        fit, res = cpu_seconds(lambda model=model: model.fit(disp=False))
        each = cpu_seconds(lambda res=res: res.model.hessian(res.params), 5)[0] / n_groups
        first = first or each
        print(f"{n_groups:7}  {each / first:42.2f}   {fit:19.2f}")
    data = curves(1_000, 0)
    ours, res = cpu_seconds(lambda: model_of(data, 1).fit(disp=False), 3)
    theirs, peer = cpu_seconds(lambda: smf.mixedlm("y ~ x", data, groups="group", re_formula="x").fit(reml=False))
    print(
        f"One expert, 1,000 groups: {theirs / ours:.0f} times MixedLM's speed; llf higher by {res.llf - peer.llf:.1e}"
    )


if __name__ == "__main__":
    main()
