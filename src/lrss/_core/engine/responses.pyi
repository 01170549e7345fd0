from typing import Any

from ..._types import Floats
from .quadratic import Quadratic

class Responses:
    def __init__(self, model: Quadratic, plan: Any) -> None: ...
    def fit(
        self,
        ys: Floats,
        shifts: Floats,
        units: Floats,
        verdicts: Any,
        figures: Floats,
        coefficients: Floats,
        grams: Floats,
        lambdas: Floats,
        statistics: Floats,
    ) -> None: ...
