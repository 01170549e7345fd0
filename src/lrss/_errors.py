"""The library's warning, and the errors that its stages catch."""


class RankWarning(UserWarning):
    """The fit may be far from the exact spline. The message says what to change."""

    __module__ = "lrss"


class TooLittleData(ValueError):
    """The rows cannot determine the fit. A stream waits for more."""


class NotFitted(ValueError, AttributeError):
    """The model has no curve yet."""
