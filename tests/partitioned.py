"""Dask frames with chosen partitions, and the comparison of their fits with those in memory."""

import dask
import dask.dataframe as dd
import numpy as np

import moemodels as moe


def in_parts(parts):
    return dd.from_delayed([dask.delayed(part) for part in parts], meta=parts[0].iloc[:0], verify_meta=False)


def cut(data, *borders):
    """Partitions between these row numbers; a repeated one gives an empty partition."""
    edges = [0, *borders, len(data)]
    return in_parts([data.iloc[first:stop] for first, stop in zip(edges, edges[1:])])


def models(formula, data, lazy, **options):
    return [moe.MixtureOfExperts.from_formula(formula, own, eval_env=1, **options) for own in (lazy, data)]


def assert_same_fit(lazy, held):
    assert lazy.converged and held.converged
    assert list(lazy.params.index) == list(held.params.index)
    assert np.isfinite(held.bse).all()
    np.testing.assert_allclose(lazy.params, held.params, rtol=0, atol=1e-6)
    np.testing.assert_allclose(lazy.bse, held.bse, rtol=1e-6)
    for name in ("nobs", "llf", "llf_conditional", "aic", "bic", "icl"):
        np.testing.assert_allclose(getattr(lazy, name), getattr(held, name), rtol=1e-9)
