"""The size of a spline's uneven noise, by the model that `GAM` has for it."""

import numpy as np

from .._data.rows import Chunk
from .._gam.fitting import fit_model
from .._gam.rows.reading import Given, Reader
from .._gam.rows.source import Batch
from .._gam.settings import Settings
from .._gam.terms.smooth import Smooth
from .._spline.uneven import NoiseSize


def noise_size(rows: Chunk) -> NoiseSize | None:
    """That model is a sum over the columns, so moving one at a time gives each one's line."""
    x, keys = rows.x, range(rows.x.shape[1])
    settings = Settings.of([Smooth(*keys, nugget=False)], noise="uneven", tol=0.3, n_threads=1)
    try:
        found = fit_model(Reader(Given.of(x, rows.y[:, 0], rows.w, None)), settings).variance
    except ValueError:  # too few distinct points for its kernel
        return None
    if found is None:
        return None
    variances, middle, lines = found.variances, np.median(x, axis=0), []
    for key in keys:
        ranks = variances.warps.get(key)
        knots = ranks.values if ranks else np.array([x[:, key].min(), x[:, key].max()])
        points = np.tile(middle, (len(knots) + 1, 1))
        points[:-1, key] = knots
        logs = np.log(variances(Batch(dict(enumerate(points.T)), {}, points[:, 0])))
        lines.append(np.array([knots, logs[:-1] - logs[-1] * bool(key)]))
    return NoiseSize(lines)
