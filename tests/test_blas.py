"""The host's limits on BLAS, and its control of them. Each test has a fresh process."""

import pytest
from helpers import run_python
from threadpoolctl import threadpool_info

START = """
import threading, numpy as np, lrss, threadpoolctl
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
x = np.random.default_rng(0).random(300000); y = np.sin(9 * x) + x[::-1]
def fit(_=None): return lrss.SmoothingSpline(rank=20, n_threads=2).fit(x, y)
def limits(): return {p["num_threads"] for p in threadpool_info() if p["user_api"] == "blas"}
found = limits()
def host_has_control():
    assert limits() == found
    with threadpool_limits(1):
        assert limits() == {1}
    assert limits() == found
"""
controllable = pytest.mark.skipif(
    not any(pool["user_api"] == "blas" for pool in threadpool_info()),
    reason="this BLAS has no limit to hold, as with Accelerate",
)


@controllable
@pytest.mark.parametrize(
    "story",
    [
        "pool = ThreadPoolExecutor(1); pool.submit(fit).result(); host_has_control()",
        "pool = ThreadPoolExecutor(6); list(pool.map(fit, range(30))); host_has_control()",
        "fit(); ThreadPoolExecutor(1).submit(host_has_control).result()",
        # A host that has the role keeps it.
        "pool = ThreadPoolExecutor(1)\nwith threadpool_limits(2):\n"
        "    found = limits(); pool.submit(fit).result(); fit(); host_has_control()",
    ],
    ids=["one worker", "overlapping", "control from a worker", "within the host's limit"],
)
def test_limits_and_control_are_as_found(story):
    run_python(START + story)


@pytest.mark.parametrize("scope", ["threading.local", "types.SimpleNamespace"])
def test_every_worker_is_held_whatever_the_scope_of_the_limit(scope):
    run_python(f"""{START}
import types
store, seen = {scope}(), set()
class Library:
    internal_api = "mkl"
    def get_num_threads(self): return getattr(store, "limit", 4)
    def set_num_threads(self, limit): store.limit = limit
class Controller:
    lib_controllers = [Library()]
    def select(self, **_): return self
lrss._blas.ThreadpoolController = Controller
class Watching(lrss.kernels.Kernel):
    def __call__(self, x, z):
        seen.add((threading.get_ident(), Library().get_num_threads()))
        return np.minimum(x[:, None], z)
def watched(_):
    lrss.SmoothingSpline(Watching(), rank=9, n_threads=3).fit(x[:60000], y[:60000])
barrier = threading.Barrier(3)
def afterwards(_):
    barrier.wait()
    return Library().get_num_threads()
pool = ThreadPoolExecutor(3)
list(pool.map(watched, range(6)))
assert len(seen) > 3 and {{limit for _, limit in seen}} == {{1}}
assert set(pool.map(afterwards, range(3))) == {{4}} and Library().get_num_threads() == 4
""")


def test_the_banded_routes_leave_blas_alone():
    run_python(f"""{START}
lrss._blas._SerialBlas.__enter__ = None
for method in ("auto", "exact"):
    model = lrss.SmoothingSpline(method=method).fit(x, y)
    model.interval(x[:9], kind="simultaneous"), model.bounds(x, y), model.to_ppoly()
lrss.SmoothingSpline(lrss.kernels.Polynomial(domain=(0, 1))).partial_fit(x, y).partial_fit(x, y)
""")


def test_without_a_library_to_hold_or_the_vector_modules():
    run_python("""
import sys, numpy as np, threadpoolctl
sys.modules["lrss._core.avx2"] = None
threadpoolctl._ALL_CONTROLLERS.clear()
import lrss
x = np.linspace(0, 1, 300000)
assert not lrss._core.USES_AVX2
assert abs(lrss.SmoothingSpline(rank=20).fit(x, 2 * x)(0.5) - 1) < 1e-9
""")
