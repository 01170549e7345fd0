"""The engine's derivatives against differences, its factors against NumPy, and its work."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag, null_space
from scipy.special import expit

from lrss import GAM, _core
from lrss._core.engine.cross import Cross, PooledCross
from lrss._core.engine.factor import Factor
from lrss._core.engine.own import Own
from lrss._gam.model.design import Design
from lrss._gam.reporting.information import curvature_of
from lrss._gam.rows.source import Batch, InMemory
from lrss._gam.solve import work
from lrss._gam.solve.passes import Pass, Passes
from lrss._gam.solve.problem import minimize, solution_at
from lrss._gam.solve.ties import Untied
from lrss._gam.terms.blocks import Block
from lrss._threads import run_parts
from lrss.families import Quantile
from lrss.noise import AR1
from lrss.terms import Categorical, Linear, Random, RandomSmooth, Smooth

pytestmark = pytest.mark.filterwarnings("ignore::lrss.NoiseWarning")


def table(n):
    random = np.random.default_rng(0)
    X = pd.DataFrame(random.random((n, 3)), columns=["a", "b", "c"]).assign(
        who=random.integers(60, size=n),
        where=random.integers(40, size=n),
        kind=random.choice(list("pqr"), n),
        time=np.arange(n),
    )
    eta = np.sin(6 * X.a) + 2 * (X.b - 0.4) ** 2 + 0.3 * np.cos(5 * X.c)
    return X, eta.to_numpy()


def draw(family, eta):
    random, mean, chance = np.random.default_rng(1), np.exp(eta), expit(eta)
    if family == "binomial":
        return random.binomial(1, chance)
    if family == "beta":
        return random.beta(10 * chance, 10 * (1 - chance))
    if family == "poisson":
        return random.poisson(mean)
    if family in ("negative_binomial", "quasipoisson"):
        return random.negative_binomial(3, 3 / (3 + mean))
    if family == "gamma":
        return random.gamma(4, mean / 4)
    if family == "tweedie":
        return random.gamma(2 * random.poisson(mean), 0.5)
    return random.normal(eta, 0.5)


def slopes(function, at, step=1e-4):
    """Central differences, with a row for each coordinate."""
    moves = step * np.eye(len(at))
    return np.array([(function(at + move) - function(at - move)) / (2 * step) for move in moves])


# ---- The criterion

CURVES = [Smooth("a"), Smooth("b"), Smooth("c")]
MODELS = {
    "dense": GAM(CURVES),
    "known scale": GAM(CURVES, scale=0.25),
    "binomial": GAM(CURVES, family="binomial", tol=0.01),
    "one group": GAM([*CURVES, Random("who")]),
    "two groups": GAM([*CURVES, Random("who"), Random("where")]),
    "slopes": GAM([Smooth("a"), Linear("b"), Random("who"), Random("who", by="b")]),
    "random curves": GAM([Smooth("a"), RandomSmooth("a", by="where")]),
    "curves by level": GAM([Smooth("b"), Smooth("a", by="kind")]),
    "counts in groups": GAM([*CURVES, Random("who")], family="poisson", tol=0.01),
    "plate": GAM([Smooth("c"), Smooth("a", "b")]),
}


@pytest.fixture(scope="module", params=MODELS)
def optimum(request):
    """The last solution of a fit."""
    (X, eta), model, random = table(1000), MODELS[request.param], np.random.default_rng(2)
    eta = eta + random.normal(0, 0.4, 60)[X.who] * (1 + X.b) + random.normal(0, 0.3, 40)[X["where"]]
    tested = model.fit(X, draw(model.family, eta.to_numpy()))._state.inference.tested
    return solution_at(tested.problem._replace(couplings=None), tested.rho)


def gradient(problem, rho):
    at = solution_at(problem, rho)
    return at.penalties / at.scale - at.dfs


def aside(optimum):
    return optimum.rho + np.resize([-1.0, 0.7, -0.5], len(optimum.rho))


def test_the_gradient_is_that_of_the_value(optimum):
    problem, rho = optimum.problem, aside(optimum)
    expected = slopes(lambda rho: solution_at(problem, rho).value, rho)
    assert abs(expected).max() > 0.3
    assert gradient(problem, rho) == pytest.approx(expected, rel=1e-3, abs=1e-3)


def test_the_hessian_is_that_of_the_gradient(optimum):
    """Where levels are eliminated, it is only near."""
    hessian = curvature_of(optimum).hessian
    joint = slice(len(hessian))
    expected = slopes(lambda rho: gradient(optimum.problem, rho), optimum.rho)[joint, joint]
    if optimum.factor.parts[-1].own is None:
        assert hessian == pytest.approx(expected, abs=1e-5)
    sizes = np.sqrt(abs(expected.diagonal()) + 0.1)
    assert abs((hessian - expected) / np.outer(sizes, sizes)).max() < 0.2


def test_the_lambdas_come_back_from_afar(optimum):
    best = minimize(optimum.problem, optimum.rho, 1e-8)
    for shift in (-4, 2):
        with work.counted() as counts:
            found = minimize(optimum.problem, best.rho + shift, 1e-5)
        assert found.value == pytest.approx(best.value, abs=1e-3)
        assert counts["factorizations"] <= 30


# ---- The losses

# (code, three numbers), as the families give them; and the family whose y suits.
LOSSES = {
    "gaussian": ((0, 0, 0, 0), "gaussian"),
    "binary": ((1, 1, 0, 0), "binomial"),
    "proportions": ((1, 0, 0, 0), "beta"),
    "poisson": ((2, 0, 0, 0), "poisson"),
    "gamma": ((3, 0, 0, 0), "gamma"),
    "negative binomial": ((4, 3, 0, 0), "negative_binomial"),
    "nearly poisson": ((4, 1e7, 0, 0), "poisson"),
    "student": ((5, 4, 0.5, 0), "gaussian"),
    "tweedie": ((6, 1.4, 1, 0), "tweedie"),
    "tweedie in units": ((6, 1.8, 1 / 7, np.log(7)), "tweedie"),
    "beta": ((7, 10, 0, 0), "beta"),
    "quantile": ((8, 0.8, 0.3, 0.4), "gaussian"),
}


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", LOSSES)
def test_a_loss_has_its_derivatives(name, weighted):
    (loss, family), random, step = LOSSES[name], np.random.default_rng(3), 1e-4
    eta = np.linspace(-2, 3, 203)  # which ends in part of a vector
    y, w = draw(family, eta).astype(float), random.uniform(0.3, 3, 203) if weighted else None
    eta += random.normal(0, 0.7, 203)
    below, here, above = (
        _core.runs.evaluate((*loss, 0, 0), y, w, eta + k * step) for k in (-1, 0, 1)
    )
    of_deviance, of_score = (above[:2] - below[:2]) / (2 * step)
    assert here[1] == pytest.approx(-of_deviance / 2, rel=1e-5, abs=1e-6)
    if name in ("student", "quantile"):  # theirs is kept above zero, which bounds the steps
        assert (here[2] > 0).all()
        assert (here[2] >= -(0.9 if name == "student" else 0.35) * of_score - 1e-6).all()
    else:
        assert here[2] == pytest.approx(-of_score, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in LOSSES if name not in ("student", "quantile")])
def test_the_expected_curvature_is_the_mean_of_the_observed(name):
    (loss, family), eta = LOSSES[name], np.full(40_000, 0.6)
    _, scores, observed, expected = _core.runs.evaluate(
        (*loss, 0, 0), 1.0 * draw(family, eta), None, eta
    )
    assert abs(scores.mean()) < 0.02 * scores.std()
    assert expected.mean() == pytest.approx(observed.mean(), rel=0.02)


@pytest.mark.parametrize("theta", [0.05, 3.0, 1e4])
@pytest.mark.parametrize("variances", [None, np.full(5, 0.3)])
def test_the_derivatives_in_theta_are_those_of_differences(theta, variances):
    """With its own link stated, the negative binomial takes differences as other families do."""
    X, eta = table(2501)
    batch = Batch({}, {}, 1.0 * draw("negative_binomial", eta), X.c.to_numpy() + 0.5, eta)
    passes = Passes(InMemory(batch, None, 1), Untied(Design([Block()])), 0.2)

    def sums(link):
        low, loss, high = ((4, theta * np.exp(k * 1e-3), 0, 0, link, 2) for k in (-1, 0, 1))
        found = passes.sums(Pass(loss, shape=(low, high, 1e-3), variances=variances), None)
        return [*found.totals, found.shape_scores[0], found.log_det_gradient[0]]

    assert np.count_nonzero(sums(0)) == 7 + (variances is not None)
    assert sums(0) == pytest.approx(sums(2), rel=1e-4)


# ---- The factors

ROWS = 900


def levels(random, count, depth):
    """The columns of a group, with each level's together."""
    columns = np.zeros((ROWS, count, depth))
    columns[np.arange(ROWS), random.integers(count, size=ROWS)] = random.normal(1, 1, (ROWS, depth))
    return columns.reshape(ROWS, -1)


def group(gram, size, first, count, depth, constraints=None):
    places = np.arange(first, first + count * depth, dtype=np.intc)
    blocks = np.array([gram[np.ix_(each, each)] for each in places.reshape(count, depth)])
    held = np.zeros((len(places), 0)) if constraints is None else constraints
    return places, Own(blocks), Cross(gram[places, :size].copy()), held


def factor_of(gram, size, groups=()):
    dense, none = np.arange(size, dtype=np.intc), np.zeros(0, np.intp)
    return Factor(gram[:size, :size].copy(), dense, groups, none, none, len(gram), run_parts)


def assert_inverts(factor, inverse, log_det, random):
    right, size = random.normal(size=(len(inverse), 5)), factor.size
    assert factor.log_det == pytest.approx(log_det, rel=1e-10)
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-10)
    np.testing.assert_allclose(factor.solve(right[:, 0]), inverse @ right[:, 0], atol=1e-10)
    np.testing.assert_allclose(factor.covariance, inverse[:size, :size], atol=1e-10)
    variances = 1 / (factor.information + factor.ridge)
    own = slice(size * (len(factor.parts) > 1), None)  # several groups' df are added another way
    np.testing.assert_allclose(variances[own], inverse.diagonal()[own], atol=1e-10)


@pytest.mark.parametrize("size", [1, 2, 7, 64, 65, 300, 530])
def test_a_dense_factor_is_exact(size):
    random = np.random.default_rng(size)
    X, ridge = random.normal(size=(ROWS, size)), random.uniform(0, 3, size)
    factor = factor_of(X.T @ X, size)
    for each in (10 * ridge, ridge):  # the second must forget the first
        assert factor.factorize(each, 0)
        H = X.T @ X + np.diag(each)
        assert_inverts(factor, np.linalg.inv(H), np.linalg.slogdet(H)[1], random)


def test_a_singular_matrix_is_reported():
    X = np.random.default_rng(0).normal(size=(50, 4))[:, [0, 1, 2, 3, 1]]
    factor = factor_of(X.T @ X, 5)
    assert not factor.factorize(np.zeros(5), 0)
    assert factor.factorize(np.ones(5), 0)


@pytest.mark.parametrize("held", [0, 2])
@pytest.mark.parametrize(("size", "count", "depth"), [(1, 9, 1), (11, 150, 1), (70, 30, 5)])
def test_eliminating_a_group_is_exact(size, count, depth, held):
    random = np.random.default_rng(size)
    X = np.hstack([random.normal(size=(ROWS, size)), levels(random, count, depth)])
    gram, ridge = X.T @ X, random.uniform(0.5, 3, X.shape[1])
    constraints = np.linalg.qr(random.normal(size=(count * depth, held)))[0].copy()
    parts = group(gram, size, size, count, depth, constraints)
    factor = factor_of(gram, size, [parts])
    assert factor.factorize(ridge, 0)
    free = block_diag(np.eye(size), null_space(constraints.T) if held else np.eye(count * depth))
    H = free.T @ (gram + np.diag(ridge)) @ free
    assert_inverts(factor, free @ np.linalg.solve(H, free.T), np.linalg.slogdet(H)[1], random)


def test_groups_taken_apart_follow_their_formula():
    random, size, counts = np.random.default_rng(0), 6, (40, 25, 60)
    X = np.hstack([random.normal(size=(ROWS, size)), *(levels(random, k, 1) for k in counts)])
    gram, ridge = X.T @ X, random.uniform(5, 20, X.shape[1])
    H, firsts = gram + np.diag(ridge), size + np.cumsum([0, *counts[:-1]])
    groups = [group(gram, size, first, k, 1) for first, k in zip(firsts, counts, strict=True)]
    factor = factor_of(gram, size, groups)
    assert factor.factorize(ridge, 0)
    inverse, log_det = np.zeros_like(H), 0.0
    for share, places in [(1 - len(counts), np.arange(0)), *((1, each[0]) for each in groups)]:
        block = np.ix_(*[np.r_[:size, places]] * 2)
        inverse[block] += share * np.linalg.inv(H[block])
        log_det += share * np.linalg.slogdet(H[block])[1]
    assert_inverts(factor, inverse, log_det, random)


def test_pooled_levels_are_exact_if_their_rows_are_in_proportion():
    random, size, count = np.random.default_rng(0), 5, 40
    pools, shares = np.arange(count, dtype=np.intc) // 8, random.dirichlet(np.ones(8), 5).ravel()
    pooled, gram = random.normal(size=(5, size)), np.diag(random.uniform(5, 9, size + count))
    gram[size:, :size] = pooled[pools] * shares[:, None]
    gram[:size, size:] = gram[size:, :size].T
    places, own, _, held = group(gram, size, size, count, 1)
    factor = factor_of(gram, size, [(places, own, PooledCross(Cross(pooled), pools, shares), held)])
    ridge = random.uniform(0.5, 3, len(gram))
    assert factor.factorize(ridge, 0)
    H = gram + np.diag(ridge)
    assert_inverts(factor, np.linalg.inv(H), np.linalg.slogdet(H)[1], random)


# ---- The work

# The most passes and factorizations, at about 1.25 times what each takes.
WORK = {
    "gaussian": (GAM(CURVES), 3, 4),
    "binomial": (GAM(CURVES, family="binomial"), 8, 12),
    "poisson": (GAM(CURVES, family="poisson"), 8, 14),
    "quasipoisson": (GAM(CURVES, family="quasipoisson"), 9, 17),
    "negative_binomial": (GAM(CURVES, family="negative_binomial"), 12, 17),
    "gamma": (GAM(CURVES, family="gamma"), 8, 14),
    "tweedie": (GAM(CURVES, family="tweedie"), 8, 15),
    "beta": (GAM(CURVES, family="beta"), 12, 18),
    "quantile": (GAM(CURVES, family=Quantile(0.8)), 25, 33),
    "uneven": (GAM(CURVES, noise="uneven"), 19, 14),
    "robust": (GAM(CURVES, noise="robust"), 15, 29),
    "ar1": (GAM(CURVES, noise=AR1("time")), 3, 50),
    "groups": (GAM([*CURVES, Categorical("kind"), Random("who"), Random("where")]), 3, 10),
    "surface": (GAM([Smooth("a", "b"), Smooth("c")]), 5, 7),
}


@pytest.mark.parametrize("name", WORK)
def test_a_fit_takes_little_work(name):
    (model, passes, factorizations), (X, eta) = WORK[name], table(5000)
    with work.counted() as counts:
        model.fit(X, draw(model.family, eta))
    assert 0 < counts["passes"] <= passes
    assert 0 < counts["factorizations"] <= factorizations
