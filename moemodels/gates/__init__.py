"""Gates: the probability of each expert, given the covariates."""
