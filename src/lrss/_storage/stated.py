"""The classes of what a user states: terms, kinds of noise, and families with arguments."""

from .._gam import families, terms
from .._gam.noise import kinds

STATED: tuple[type, ...] = (
    *(kind.stated for kind in terms.KINDS),
    *kinds.KINDS.values(),
    *families.BY_OBJECT,
)
