"""From what users pass as `family` to experts."""

from collections.abc import Callable
from typing import Any

from statsmodels.genmod import families

from moemodels._arguments import one_of
from moemodels.experts.base import Expert
from moemodels.experts.categorical import Binomial, Multinomial
from moemodels.experts.counts import Poisson
from moemodels.experts.gaussian import Gaussian
from moemodels.experts.links import link_name, with_link
from moemodels.experts.positive import Gamma

EXPERTS: dict[str, Callable[[], Expert]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
    "gamma": Gamma,
    "multinomial": Multinomial,
}

_STATSMODELS = {
    families.Gaussian: "gaussian",
    families.Poisson: "poisson",
    families.Binomial: "binomial",
    families.Gamma: "gamma",
}


def as_expert(family: Any) -> Expert:
    if isinstance(family, type) and issubclass(family, Expert | families.Family):
        family = family()
    if isinstance(family, Expert):
        return family
    if type(family) in _STATSMODELS:
        return with_link(EXPERTS[_STATSMODELS[type(family)]](), link_name(family.link))
    return EXPERTS[one_of(family, "family (unless it is an Expert or a statsmodels family)", EXPERTS)]()
