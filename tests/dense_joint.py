"""A plain dense fit with several predictors, which shares no code with lrss.

It knows only each row's log likelihood, whose derivatives it takes by differences. Each predictor
is a list of the terms of `dense_gam`. The lambdas move by Fellner and Schall's rule.
"""

import numpy as np
from dense_gam import serial
from scipy.linalg import block_diag

STEP = 1e-3


def derivatives(log_likelihood, etas):
    """The scores [K, row], and the observed curvatures [K, K, row]."""
    steps = STEP * np.eye(len(etas))[:, :, None]
    scores = [log_likelihood(etas + a) - log_likelihood(etas - a) for a in steps]
    signs = (1, 1), (-1, -1), (1, -1), (-1, 1)
    bends = [
        [sum(i * j * log_likelihood(etas + i * a + j * b) for i, j in signs) for a in steps]
        for b in steps
    ]
    return np.array(scores) / (2 * STEP), -np.array(bends) / (4 * STEP**2)


class Fit:
    """From these intercepts. If `levered`, the second predictor is the log of a variance, and gets
    REML's correction for the first one's leverages."""

    @serial
    def __init__(self, predictors, n, log_likelihood, intercepts, levered=False):
        self.xs, owners, b = [], [], []
        for terms, intercept in zip(predictors, intercepts, strict=True):
            fixed = np.hstack([np.ones((n, 1)), *(term[0] for term in terms)])
            random = [z[:, -25:] if z.shape[1] > 100 else z for _, zs in terms for z in zs]
            self.xs.append(np.hstack([fixed, *random]))
            owners += [-1] * fixed.shape[1]
            for z in random:
                owners += [max(owners) + 1] * z.shape[1]
            b += [intercept] + [0] * (self.xs[-1].shape[1] - 1)
        x, owners, b = block_diag(*self.xs), np.array(owners), np.array(b, float)
        mus, self.x = np.full(owners.max() + 1, 0.05), x.reshape(len(self.xs), n, -1)
        for _ in range(150):
            scores, bends = derivatives(log_likelihood, self.x @ b)
            weighed, ridge = np.einsum("kji,jip->kip", bends, self.x), np.append(mus, 0)[owners]
            values, vectors = np.linalg.eigh(x.T @ weighed.reshape(x.shape) + np.diag(ridge))
            self.covariance = vectors / abs(values) @ vectors.T
            if levered:
                scores[1] += np.sum(weighed[0] @ self.covariance * self.x[0], axis=1) / 2
            step = self.covariance @ (x.T @ scores.ravel() - ridge * b)
            move = abs(x @ step).max()
            b = b + step * min(1, 0.5 / move)
            dfs = np.bincount(owners + 1, 1 - ridge * self.covariance.diagonal())[1:]
            if move < 0.1:
                best = dfs.clip(1e-9) / np.bincount(owners + 1, b**2)[1:]
                mus = best.clip(mus / 3, 3 * mus).clip(max=1e8)
            if move < 2e-4:
                break
        self.etas = self.x @ b

    def errors(self, answer):
        """Of answer(etas), which has a last axis for the rows, by the delta method."""
        steps = STEP * np.eye(len(self.etas))[:, :, None]
        slopes = [(answer(self.etas + a) - answer(self.etas - a)) / (2 * STEP) for a in steps]
        rows = np.einsum("k...i,kip->...ip", np.array(slopes), self.x)
        return np.sqrt(np.sum(rows @ self.covariance * rows, axis=-1))
