"""The plain dense additive model that every fast path is tested against.

It shares no code with lrss. A term is (T, [Z, ...]), where Z Z' is a kernel at the rows.
"""

import dense
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, ndtr, xlogy
from threadpoolctl import ThreadpoolController

serial = ThreadpoolController().wrap(limits=1)  # threads slow matrices this small


def unit(x):
    x = np.asarray(x, float)
    return (x - x.min()) / np.ptp(x)


def root(u, kernel=dense.kernel, m=2):
    points, back = np.unique(u, return_inverse=True)
    values, vectors = np.linalg.eigh(kernel(points, points, m))
    kept = values > 1e-15 * values[-1]
    return (vectors[:, kept] * np.sqrt(values[kept]))[back]


def smooth(x, m=2):
    return dense.null_space(unit(x), m)[:, 1:], [root(unit(x), m=m)]


def selected(x, w):
    """A curve that is orthogonal to its line under weights w, and the line, each with a penalty."""
    line, (curve,) = smooth(x)
    free, roots = np.column_stack([np.ones(len(x)), line]), np.sqrt(w)[:, None]
    curve = curve - free @ np.linalg.lstsq(roots * free, roots * curve, None)[0]
    return np.empty((len(x), 0)), [curve, line - line.mean()]


def periodic(x, period):
    return np.empty((len(x), 0)), [root(x / period % 1, dense.periodic_kernel)]


def linear(x):
    return np.asarray(x, float)[:, None], []


def indicators(labels):
    return 1.0 * (np.asarray(labels)[:, None] == np.unique(labels))


def categorical(labels):
    return indicators(labels)[:, 1:], []


def random(labels):
    return np.empty((len(labels), 0)), [indicators(labels)]


def interaction(a, b):
    (line_a, (z_a,)), (line_b, (z_b,)) = smooth(a), smooth(b)
    line_a, z_a, line_b, z_b = (m - m.mean(axis=0) for m in (line_a, z_a, line_b, z_b))
    both = dense.root((z_a @ z_a.T) * (z_b @ z_b.T))
    return line_a * line_b, [z_a * line_b, z_b * line_a, both]


def mean_of(link, eta):
    """With its first two derivatives."""
    if link == "probit":
        density = np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)
        return ndtr(eta), density, -eta * density
    if link == "cloglog":
        density = np.exp(eta - np.exp(eta))
        return -np.expm1(-np.exp(eta)), density, density * (1 - np.exp(eta))
    if link == "log":
        return (np.exp(eta),) * 3
    if link == "inverse":
        return 1 / eta, -(eta**-2), 2 * eta**-3
    return (eta**2, 2 * eta, 2) if link == "sqrt" else (eta, 1, 0)


def relinked(family, link, y, w, eta, extra):
    """By the chain rule, from the family's own link."""
    mean, slope, bend = mean_of(link, eta)
    if family == "gaussian":
        own, first, second = mean, 1, 0
    elif family == "binomial":
        variance = mean * (1 - mean)
        own, first, second = np.log(mean / (1 - mean)), 1 / variance, (2 * mean - 1) / variance**2
    else:
        own, first, second = np.log(mean), 1 / mean, -(mean**-2)
    first, second = first * slope, second * slope**2 + first * bend
    value, score, observed, expected = likelihood(family, y, w, own, extra)
    return value, score * first, observed * first**2 - score * second, expected * first**2


def likelihood(family, y, w, eta, extra):
    """(-2 log likelihood at unit scale, score, observed curvature, expected curvature)

    A family with another link than its own is a pair, such as ("gamma", "inverse").
    """
    if isinstance(family, tuple):
        return relinked(*family, y, w, eta, extra)
    if family == "gaussian":
        return w @ (y - eta) ** 2, w * (y - eta), w, w
    mean = expit(eta) if family == "binomial" else np.exp(eta)
    if family == "binomial":
        curvature = w * mean * expit(-eta)
        return 2 * w @ (np.logaddexp(0, eta) - y * eta), w * (y - mean), curvature, curvature
    if family == "poisson":
        return 2 * w @ (mean - y * eta - y + xlogy(y, y)), w * (y - mean), w * mean, w * mean
    if family == "gamma":
        return 2 * w @ (y / mean - 1 - np.log(y / mean)), w * (y / mean - 1), w * y / mean, w
    share = extra / (extra + mean)
    logs = (
        gammaln(y + extra)
        - gammaln(extra)
        + extra * np.log(share)
        + y * np.log(mean / (extra + mean))
    )
    return (
        -2 * w @ logs,
        w * (y - mean) * share,
        w * mean * share**2 * (1 + y / extra),
        w * mean * share,
    )


class Fit:
    """At given log lambdas, followed by the log of theta or of the gamma's scale."""

    @serial
    def __init__(
        self, terms, y, logs, family="gaussian", w=None, offset=0.0, scale=None, start=None
    ):
        n, z = len(y), [part for _, parts in terms for part in parts]
        w = np.ones(n) if w is None else w
        t = np.hstack([np.ones((n, 1)), *(term[0] for term in terms)])
        x, p, extra = np.hstack([t, *z]), t.shape[1], np.exp(logs[-1]) if len(logs) else None
        self.logs = logs
        mu = np.concatenate(
            [
                np.zeros(p),
                *(
                    np.full(part.shape[1], w.sum() * np.exp(r))
                    for part, r in zip(z, logs, strict=False)
                ),
            ]
        )

        def objective(b):
            with np.errstate(all="ignore"):
                return likelihood(family, y, w, x @ b + offset, extra)[0] + mu @ b**2

        b = np.zeros(len(mu)) if start is None else start
        name, link = family if isinstance(family, tuple) else (family, None)
        if link and start is None:  # a constant whose mean is in range
            grid = np.linspace(-3, 3, 60) ** 3
            grid = grid[grid > 0] if link in ("inverse", "sqrt") else grid
            b[0] = grid[np.nanargmin([objective(np.r_[each, b[1:]]) for each in grid])]
        for _ in range(200):
            _, score, curvature, _ = likelihood(family, y, w, x @ b + offset, extra)
            hessian = (x.T * curvature) @ x + np.diag(mu)
            norms = np.sqrt(hessian.diagonal())
            step = (
                np.linalg.solve(hessian / norms / norms[:, None], (x.T @ score - mu * b) / norms)
                / norms
            )
            if step @ hessian @ step < 1e-13 and family != "gaussian":
                break
            while not objective(b + step) <= objective(b) + 1e-9 * abs(objective(b)):
                step /= 2
            b = b + step
            if family == "gaussian":
                break
        self.coefficients, self.link, total = b, x @ b + offset, objective(b)
        log_det = np.linalg.slogdet(hessian)[1] - np.log(mu[p:]).sum()
        if name == "gaussian" and scale is None:
            self.value = (n - p) * np.log(total) + log_det
        elif name == "gamma":
            shapes = w / extra
            saturated = np.sum(shapes * np.log(shapes) - shapes - gammaln(shapes))
            self.value, scale = total / extra - 2 * saturated - p * np.log(extra) + log_det, extra
        else:
            self.value, scale = total / (scale or 1) + log_det, scale or 1
        self._rest = x, mu, likelihood(family, y, w, self.link, extra), scale

    @serial
    def errors(self):
        """The standard errors of `link`. It also sets `df`."""
        x, mu, (deviance, _, _, expected), scale = self._rest
        r = np.linalg.qr(np.vstack([x * np.sqrt(expected)[:, None], np.diag(np.sqrt(mu))]), "r")
        variances = (np.linalg.solve(r.T, x.T) ** 2).sum(axis=0)
        self.df = expected @ variances
        return np.sqrt(variances * (scale or deviance / (len(x) - self.df)))


def choose(terms, y, starts, **options):
    """The best of the minima that a general optimizer finds from these starts."""
    last = [None]

    def value(logs):
        fit = Fit(terms, y, logs, **options, start=last[0])
        last[0] = None if options.get("family", "gaussian") == "gaussian" else fit.coefficients
        return fit.value

    limits, steps = [(-40, 15)] * len(starts[0]), {"eps": 1e-5, "ftol": 1e-11}
    found = [
        minimize(value, start, method="L-BFGS-B", bounds=limits, options=steps) for start in starts
    ]
    return Fit(terms, y, min(found, key=lambda result: result.fun).x, **options)


def by_factor(x, labels):
    """Each level's mean, line and curve, of which a caller drops those that other terms have."""
    (line, (curve,)), levels = smooth(x), indicators(labels)
    return levels, levels * line, [level[:, None] * curve for level in levels.T]


def random_slope(labels, x):
    return np.empty((len(x), 0)), [indicators(labels) * np.asarray(x)[:, None]]


def random_smooth(x, labels):
    (line, (curve,)), levels = smooth(x), indicators(labels)
    return np.empty((len(x), 0)), [
        levels,
        levels * line,
        dense.root((levels @ levels.T) * (curve @ curve.T)),
    ]
