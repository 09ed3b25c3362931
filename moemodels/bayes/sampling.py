"""From a fit to relabelled, diagnosed draws."""

from typing import TYPE_CHECKING, Any

import numpy as np

from moemodels._arguments import fraction, generator, one_of, whole_number
from moemodels._parallel import threads, worker_count
from moemodels._types import Array
from moemodels.bayes.approximations import bootstrap_draws, laplace_draws
from moemodels.bayes.mode import Mode
from moemodels.bayes.nuts import run_chains
from moemodels.bayes.posterior import Posterior
from moemodels.errors import FitError, import_optional, warn
from moemodels.inference.alignment import align
from moemodels.specification import Parts

if TYPE_CHECKING:
    from moemodels.results import MixtureOfExpertsResults

_DEFAULTED = "The model has no priors, so the posterior is under priors='weak'."
_NOT_RELABELLED = "The priors tell like experts apart, so draws keep the labels that the sampler gave them."


def sample_posterior(
    res: "MixtureOfExpertsResults",
    draws: int,
    chains: int,
    method: str,
    tune: int | None,
    target_accept: float | None,
    rng: Any,
    n_jobs: int | None,
    disp: bool | None,
) -> Posterior:
    one_of(method, "method", ("nuts", "laplace", "bootstrap"))
    draws, chains = whole_number(draws, "draws", 4), whole_number(chains, "chains")
    if method != "nuts" and (tune is not None or target_accept is not None):
        raise ValueError(f"tune and target_accept apply to method='nuts', not to {method!r}.")
    tune = None if tune is None else whole_number(tune, "tune", 20)
    target_accept = None if target_accept is None else fraction(target_accept, "target_accept")
    rng, _, _ = generator(rng), worker_count(n_jobs), res.model._in_memory()
    if method == "nuts":
        import_optional("nutpie", "bayes")
    notes = []
    if res.model.priors is None:
        notes.append(_DEFAULTED)
        warn(f"{_DEFAULTED} Pass priors= to the model to choose them.")
    res = _at_mode(res, n_jobs)
    objective, params = res.model._in_memory(), res._record.params
    statistics: dict[str, Array] = {}
    pareto_k, n_failed = None, 0
    if method == "nuts":
        with threads(n_jobs):
            values, statistics = run_chains(Mode(objective, params), draws, chains, tune, target_accept, rng, disp)
    elif method == "laplace":
        with threads(n_jobs):
            values, pareto_k = laplace_draws(Mode(objective, params), draws * chains, rng)
        values = values[None]
    else:
        values = bootstrap_draws(objective, params, draws * chains, rng, n_jobs, disp)
        found = np.isfinite(values).all(axis=1)
        if found.sum() < 2:
            raise FitError("No mode was found under the bootstrap's weights. Lower n_experts, or use method='nuts'.")
        values, n_failed = values[found][None], int((~found).sum())
    with threads(1):
        values = align(objective, values.reshape(-1, len(params)), params).reshape(values.shape)
    if objective.prior is not None and not objective.prior.symmetric:
        notes.append(_NOT_RELABELLED)
    posterior = Posterior(res.model, method, params, values, statistics, pareto_k, n_failed, notes)
    posterior._warn_of_problems()
    return posterior


def _at_mode(res: "MixtureOfExpertsResults", n_jobs: int | None) -> "MixtureOfExpertsResults":
    """The mode of the posterior nearest to the fit, with the experts in the same order."""
    model = res.model
    if model.priors is None:
        parts = Parts(model._design, model._source, model._structure.specification, tuple(model._notes))
        model = model._assembled(parts, "weak")
    elif res.converged:
        return res
    return model._fit((res.params, None, None), n_jobs=n_jobs, disp=False)
