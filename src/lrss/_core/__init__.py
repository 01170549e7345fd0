"""The compiled core. Its routines hold no state, trust their arguments and release the GIL."""

import os
from typing import TYPE_CHECKING

from . import bundles, cpu, linalg, ordered, search, series, smoother, spectral, splines

USES_AVX2 = cpu.has_avx2() and os.environ.get("LRSS_PORTABLE") != "1"

if USES_AVX2 and not TYPE_CHECKING:
    try:
        from .avx2 import cells, filtering, kalman, kernels, patches, pieces, runs, scan, sparse
    except ImportError:  # this build has only the portable set
        USES_AVX2 = False
if TYPE_CHECKING or not USES_AVX2:
    from . import cells, filtering, kalman, kernels, patches, pieces, runs, scan, sparse

__all__ = [
    "USES_AVX2",
    "bundles",
    "cells",
    "filtering",
    "kalman",
    "kernels",
    "linalg",
    "ordered",
    "patches",
    "pieces",
    "runs",
    "scan",
    "search",
    "series",
    "smoother",
    "sparse",
    "spectral",
    "splines",
]
