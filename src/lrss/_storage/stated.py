"""The classes of what a user states: terms, kinds of noise, and families with arguments."""

from .._gam import families, noise_kinds, terms

STATED: tuple[type, ...] = (
    *(kind.stated for kind in terms.KINDS),
    *noise_kinds.KINDS.values(),
    *families.BY_OBJECT,
)
