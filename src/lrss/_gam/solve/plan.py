"""What a fit shows of the next one, as its terms are revised in turn."""

from collections.abc import Hashable
from dataclasses import replace

from ..._types import Floats
from ..terms.base import MOST_PRODUCTS, Bound
from ..terms.margins import MOST_CELLS
from .eigenbasis import Hints
from .layout import Layout


class Plan:
    """It starts as the present layout and lambdas. `jumps` lasts for the whole fit: it has the df
    that each lambda was last sent to, so that none goes back and forth for ever."""

    def __init__(self, layout: Layout, hints: Hints, jumps: dict[Hashable, float]) -> None:
        self.layout, self.hints, self._jumps = layout, hints, jumps
        self.cells, self.knots, self.pools = (
            list(layout.cells),
            dict(layout.knots),
            dict(layout.pools),
        )
        self.nuggets: dict[int, Bound] = {k: layout.terms[j] for k, j in layout.nuggets.items()}
        self.dfs: dict[int, Floats] = {}  # that curves are expected to have, for each level
        self.is_rebuilt = self.has_jumped = False
        self.gain = 0.0  # in V, that the jumps to rougher curves promise
        self.short: set[int] = set()  # the terms that are not within tol, and cannot be refined
        self.missing: set[int] = set()  # those whose stated rank plainly misses structure
        self.crowded: set[int] = set()  # those that need a nugget, for which there is no room

    def may_jump(self, key: Hashable, df: float) -> bool:
        return df > 1.5 * self._jumps.get(key, 0.0)

    def jump(self, key: Hashable, df: float) -> None:
        self._jumps[key], self.has_jumped = max(df, self._jumps.get(key, 0.0)), True

    def change(self, **fields: object) -> None:
        self.layout, self.is_rebuilt = replace(self.layout, **fields), True  # type: ignore[arg-type]

    def refine(self, k: int, counts: tuple[int, ...]) -> bool:
        """Gives term k these cells, or as many as the limits allow. False if that is no change."""
        layout, old = self.layout, self.cells[k]
        bound, counts = layout.terms[k], tuple(min(count, MOST_CELLS) for count in counts)
        # Two curves' products are counted by their cells, which leaves out the splines at the ends.
        most = MOST_PRODUCTS * (1.15 if len(bound.uses) == len(counts) == 2 else 1)
        while (
            bound.product
            and counts != old
            and bound.size(layout.schema, layout.census, counts) > most
        ):
            counts = tuple(max(n * 15 // 16, low) for n, low in zip(counts, old, strict=True))
        self.cells[k] = counts
        if counts == old or (counts > old and layout.too_large(self.cells)):
            self.cells[k] = old
            self.short.add(k)
            return False
        self.is_rebuilt = True
        return True

    def next_layout(self) -> Layout:
        pools = {
            k: each for k, each in self.pools.items() if each is not None and k in self.nuggets
        }
        layout = self.layout.with_nuggets(list(self.nuggets.values()))
        return replace(layout, cells=self.cells, knots=self.knots, pools=pools)
