"""The No-U-Turn sampler of nutpie, on the analytic gradient."""

from functools import partial
from typing import Any

import numpy as np

from moemodels._types import Array
from moemodels.bayes.mode import Mode
from moemodels.errors import import_optional
from moemodels.inference.refit import replicate

_GAUSSIAN_VARIANCE = 0.1  # of the log ratio of the posterior to its Laplace approximation, for each parameter
# By ArviZ's name, nutpie's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "step_size": "step_size",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "reached_max_treedepth": "maxdepth_reached",
    "acceptance_rate": "mean_tree_accept",
    "lp": "logp",
}


def run_chains(
    mode: Mode,
    draws: int,
    chains: int,
    tune: int,
    target_accept: float | None,
    rng: np.random.Generator,
    n_jobs: int | None,
    disp: bool | None,
) -> tuple[Array, dict[str, Array]]:
    """Parameters as chains by draws by parameters, and the sampler's statistics as chains by draws."""
    if target_accept is None:
        target_accept = 0.8 if _is_nearly_gaussian(mode) else 0.95
    # The gradient holds the interpreter's lock, so nutpie's threads would only queue: chains run one by one.
    results = replicate(partial(_chain, mode, draws, tune, target_accept), chains, rng, n_jobs, disp, "Chains")
    statistics = {name: np.array([own[name] for _, own in results]) for name in _STATISTICS}
    return mode.to_params(np.array([z for z, _ in results])), statistics


def _is_nearly_gaussian(mode: Mode) -> bool:
    """If not, as with a sharp gate, the curvature varies from place to place, and long steps diverge."""
    z = np.random.default_rng(0).standard_normal((100, len(mode.params)))
    log_weights = mode.log_density(z) + 0.5 * np.square(z).sum(axis=1)
    return bool(np.var(log_weights) < _GAUSSIAN_VARIANCE * len(mode.params))


def _chain(
    mode: Mode, draws: int, tune: int, target_accept: float, rng: np.random.Generator
) -> tuple[Array, dict[str, Array]]:
    nutpie, k = import_optional("nutpie", "bayes"), len(mode.params)
    model = import_optional("nutpie.compiled_pyfunc", "bayes").from_pyfunc(
        k,
        lambda: mode.value_and_gradient,
        lambda *seeds: lambda z: {"z": np.array(z)},
        [np.dtype(float)],
        [(k,)],
        ["z"],
        make_initial_point_fn=partial(_initial_point, mode),
    )
    options: dict[str, Any] = {"chains": 1, "cores": 1, "save_warmup": False, "progress_bar": False}
    # Not blocking, since nutpie would answer an interrupt with a part of the chain.
    sampler = nutpie.sample(
        model,
        draws=draws,
        tune=tune,
        seed=int(rng.integers(2**63)),
        target_accept=target_accept,
        blocking=False,
        **options,
    )
    try:
        trace = sampler.wait()
    except KeyboardInterrupt:
        sampler.cancel()
        raise
    return trace.posterior["z"].values[0], {
        name: trace.sample_stats[own].values[0] for name, own in _STATISTICS.items()
    }


def _initial_point(mode: Mode, seed: int) -> Array:
    """A draw of the Laplace approximation, pulled in where the posterior falls off much faster than that."""
    z = np.random.default_rng(seed).standard_normal(len(mode.params))
    shrunk = z * 0.5 ** np.arange(12)[:, None]
    density = mode.log_density(shrunk)
    return shrunk[np.argmax(density >= density[-1] - z @ z - 5)]
