"""The distributions of y. `base` has their contract, and this is their registry."""

from collections.abc import Callable
from typing import Any

from ..._data.arrays import as_choice
from .base import Family
from .beta import Beta
from .binomial import Binomial, QuasiBinomial
from .classes import Multinomial, Ordinal
from .gamma import Gamma
from .gaussian import Gaussian
from .negative_binomial import NegativeBinomial
from .poisson import Poisson, QuasiPoisson
from .quantile import Quantile, QuantileFamily
from .tweedie import Tweedie, TweedieFamily

BY_NAME: dict[str, Callable[[float | None], Family]] = {
    kind.name: kind
    for kind in (
        Gaussian,
        Binomial,
        Poisson,
        Gamma,
        NegativeBinomial,
        QuasiPoisson,
        QuasiBinomial,
        TweedieFamily,
        Beta,
        Ordinal,
        Multinomial,
    )
}
# Those that take arguments, which the user states in an object.
BY_OBJECT: dict[type, Callable[[Any, float | None], Family]] = {
    Tweedie: TweedieFamily.of,
    Quantile: QuantileFamily.of,
}


def as_family(value: Any) -> Any:
    """A name in lower case, or an object from `lrss.families`."""
    if type(value) in BY_OBJECT:
        return value
    try:
        return as_choice(value, "family", tuple(BY_NAME))
    except ValueError as error:
        raise ValueError(f"{str(error)[:-1]}, or an object from lrss.families.") from None


def family_for(stated: Any, scale: float | None) -> Family:
    if isinstance(stated, str):
        return BY_NAME[stated](scale)
    return BY_OBJECT[type(stated)](stated, scale)
