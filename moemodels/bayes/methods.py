"""The Bayesian methods of a model and of its fit."""


class PriorMethods:
    pass


class PosteriorMethods:
    pass
