"""Saving and pickling of a model and of its fit."""


class ModelStorage:
    pass


class ResultsStorage:
    pass
