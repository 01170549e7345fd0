"""SciPy's LAPACK wrappers return their `info` last, and raise nothing."""

from typing import Any

import numpy as np


def checked(returned: tuple[Any, ...]) -> Any:
    """What a routine returned before `info`, if that is zero: its one result, or a tuple."""
    if returned[-1]:
        raise np.linalg.LinAlgError(f"A factorization failed, with LAPACK's info {returned[-1]}.")
    return returned[0] if len(returned) == 2 else returned[:-1]
