"""The plain dense additive model that every fast path is tested against.

It shares no code with lrss. A term is (T, [Z, ...]), where Z Z' is a kernel at the rows.
"""

import dense
import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, gammaln, xlogy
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


def likelihood(family, y, w, eta, extra):
    """(-2 log likelihood at unit scale, score, observed curvature, expected curvature)"""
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
        if family == "gaussian" and scale is None:
            self.value = (n - p) * np.log(total) + log_det
        elif family == "gamma":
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
