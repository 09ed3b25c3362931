"""The methods of a fitted model that interpret and check it."""

from typing import Any

import pandas as pd

from moemodels._arguments import generator
from moemodels.inference.residuals import quantile_residuals


class InferenceMethods:
    def quantile_residuals(self: Any, exog: Any = None, *, rng: Any = None, **rows: Any) -> pd.Series:
        """The normal score of each response under its fitted distribution: standard normal if the model is true.

        Parameters
        ----------
        exog : data frame, optional
            New data, with the response; by default the fitted rows.
        rng : int or numpy.random.Generator, optional
            Spreads counts, classes and censored values over their step of the cdf. Without it, the residuals
            are still repeatable.
        """
        seed = int(generator(rng).integers(2**63))
        return self._at(exog, rows, "response", lambda at: quantile_residuals(at, seed))
