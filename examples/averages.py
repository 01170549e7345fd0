"""Recovers a smooth curve from noisy averages over wide intervals.

Run `python examples/averages.py [picture.png]`.
"""

import sys

import numpy as np
from matplotlib import pyplot

import lrss
from lrss.functionals import Average

generator = np.random.default_rng(0)
start = generator.uniform(0, 8, 80)
stop = start + generator.uniform(1, 2, 80)
means = (np.cos(2 * start) - np.cos(2 * stop)) / (2 * (stop - start))  # of sin 2x
observed = means + generator.normal(0, 0.03, 80)

model = lrss.SmoothingSpline().fit(Average(start, stop), observed)
print(model.summary())

ax = model.plot()
grid = np.linspace(start.min(), stop.max(), 300)
ax.plot(grid, np.sin(2 * grid), "k--", linewidth=1, label="truth")
ax.hlines(observed, start, stop, "0.6", linewidth=1, zorder=1, label="observed averages")
ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=4, frameon=False)
pyplot.savefig(sys.argv[1] if len(sys.argv) > 1 else "averages.png", dpi=90)
