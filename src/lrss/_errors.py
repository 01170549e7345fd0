"""The library's warnings, and the errors that its stages catch."""

import inspect
import os
import sys
import warnings
from collections.abc import Hashable
from functools import cache
from types import FrameType
from typing import Any

_PACKAGE = os.path.dirname(__file__) + os.sep


class RankWarning(UserWarning):
    """The fit may be far from the exact spline. The message says what to change."""

    __module__ = "lrss"


class NoiseWarning(UserWarning):
    """Uneven noise or outliers have plainly bent the curve, and a stated argument forbids the
    default's mend. The message gives the call to use."""

    __module__ = "lrss"


class TooLittleData(ValueError):
    """The rows cannot determine the fit. A stream waits for more."""


class NoErrors(ValueError, AttributeError):
    """The model came from a file that holds only what `predict` needs."""


class NotFitted(ValueError, AttributeError):
    """The model has no curve yet. Where scikit-learn is in use, it is its NotFittedError too."""

    def __new__(cls, *args: Any) -> "NotFitted":
        theirs = getattr(sys.modules.get("sklearn.exceptions"), "NotFittedError", None)
        return super().__new__(_also(theirs) if theirs else cls, *args)

    def __reduce__(self) -> tuple[Any, ...]:
        return NotFitted, self.args


@cache
def _also(theirs: type) -> Any:
    return type("NotFitted", (NotFitted, theirs), {"__module__": __name__})


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Blames the first line outside lrss."""
    caller: FrameType | None = inspect.currentframe()
    level = 1
    while caller and caller.f_code.co_filename.startswith(_PACKAGE):
        caller, level = caller.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(labels: tuple[Hashable, ...], most: int = 12) -> str:
    return ", ".join(map(repr, labels[:most])) + ", ..." * (len(labels) > most)


def nan_curves(kind: str, count: int, names: tuple[Hashable, ...], reason: str | None) -> str:
    """The one warning for all the curves that could not be fitted."""
    return (
        f"Too little data for the {kind}{'s' * (count > 1)} {listed(names)}, so "
        f"{f'those {count:,} curves are' if count > 1 else 'that curve is'} NaN. {reason}"
    )
