"""What the user states: immutable values that print as the calls that make them."""

from collections.abc import Hashable
from dataclasses import fields
from typing import Any

import numpy as np

from .._data.frames import as_label
from ..kernels import Kernel


class Stated:
    def _store(self, **values: Any) -> None:
        for name, value in values.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        shown: list[str] = []
        for field in fields(self):  # type: ignore[arg-type]
            value = getattr(self, field.name)
            if field.name == "columns":
                shown += map(repr, value)
            elif value is not None:
                shown.append(f"{field.name}={value!r}")
        return f"{type(self).__name__}({', '.join(shown)})"


def as_column_label(value: Any, name: str = "column") -> Hashable:
    if (
        value is None
        or isinstance(value, Kernel | Stated | list | dict | set)
        or np.ndim(value) > isinstance(value, tuple)
    ):
        raise ValueError(
            f"{name} is a {type(value).__name__}; give a column's label, or its position in an "
            "array. Several columns are separate arguments, and options are keywords."
        )
    return as_label(value)
