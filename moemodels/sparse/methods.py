"""The penalised fits of a model."""


class SparseMethods:
    pass
