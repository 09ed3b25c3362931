"""Priors and posterior sampling."""
