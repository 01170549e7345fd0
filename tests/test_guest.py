"""Threads, forks, signals and global state, as a guest in another package."""

import _thread
import os
import signal
import sys
import threading
import time
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from exported import reloaded
from helpers import FAMILIES, any_rank, run_python, sample, sample_for
from threadpoolctl import threadpool_info, threadpool_limits

import lrss
from lrss import SmoothingSpline, _core, _threads

pytestmark = any_rank


def pools():
    return {
        pool["filepath"]: pool["num_threads"]
        for pool in threadpool_info()
        if pool["user_api"] == "blas"
    }


def test_public_surface():
    def public(module):
        return sorted(name for name in vars(module) if not name.startswith("_"))

    for module in (
        lrss,
        lrss.kernels,
        lrss.functionals,
        lrss.theory,
        lrss.dask,
        lrss.terms,
        lrss.noise,
    ):
        assert public(module) == sorted(module.__all__)


def test_import_changes_nothing_and_loads_no_extra():
    run_python("""
import os, signal, sys, threading, warnings
import numpy as np, scipy.linalg, threadpoolctl
def state():
    return (dict(os.environ), np.geterr(), list(warnings.filters), threading.active_count(),
            sorted(map(str, threadpoolctl.threadpool_info())), np.random.get_state()[1].tolist(),
            signal.getsignal(signal.SIGINT))
before = state()
import lrss
assert state() == before
lrss.SmoothingSpline().fit(np.arange(9), np.arange(9) % 2).predict(1)
assert state() == before
assert not {"pandas", "polars", "matplotlib", "sklearn", "dask", "narwhals"} & set(sys.modules)
""")


@pytest.mark.parametrize(
    ("family", "n", "arguments"),
    [
        ("cubic", 700001, {"rank": 50}),
        ("cubic", 700001, {}),
        ("cubic", 20000, {"method": "exact"}),
        ("sphere", 40000, {"rank": 30}),
    ],
    ids=str,
)
def test_same_bits_for_any_threads(family, n, arguments):
    x, y, w = sample_for(family, n)
    results = []
    for threads in (1, 2, 5, None):
        model = SmoothingSpline(FAMILIES[family], n_threads=threads, **arguments).fit(x, y, w)
        results.append(np.concatenate([model(x), model.standard_error(x[:9999]), [model.lam_]]))
    # A BLAS that cannot be held to one thread, such as Accelerate, may round as it likes.
    for other in results:
        np.testing.assert_allclose(other, results[0], rtol=0, atol=0 if pools() else 1e-10)


@pytest.mark.parametrize("arguments", [{"rank": 50}, {"method": "exact"}], ids=str)
def test_the_gil_is_released(arguments, monkeypatch):
    """With forced switches put off, another thread runs within a call only if the call lets it."""
    module, name = (_core.cells, "accumulate") if "rank" in arguments else (_core.filtering, "run")
    compiled, ticks, overlaps, stop = getattr(module, name), [0], [], threading.Event()

    def watched(*args):
        before = ticks[0]
        compiled(*args)
        overlaps.append(ticks[0] > before)

    def tick():
        while not stop.wait(1e-5):
            ticks[0] += 1

    monkeypatch.setattr(module, name, watched)
    data, interval = sample(10**5 if "method" in arguments else 4 * 10**6), sys.getswitchinterval()
    other = threading.Thread(target=tick)
    other.start()
    sys.setswitchinterval(100)
    try:
        SmoothingSpline(n_threads=1, **arguments).fit(*data)
    finally:
        sys.setswitchinterval(interval)
        stop.set()
        other.join()
    assert any(overlaps)


@pytest.mark.parametrize("form", ["plain", "skipped rows", "float32", "no noise"])
def test_memory_does_not_grow_with_n(form):
    x, y = sample(5 * 10**6, sigma=0 if form == "no noise" else 0.1)
    data = {"skipped rows": (x, y, np.round(x)), "float32": (x.astype("f4"), y.astype("f4"))}
    tracemalloc.start()
    try:
        SmoothingSpline(rank=50, n_threads=2).fit(*data.get(form, (x, y)))
        assert tracemalloc.get_traced_memory()[1] < 32e6
    finally:
        tracemalloc.stop()


def test_overlapping_fits_agree_and_restore_blas():
    def fit(seed):
        model = SmoothingSpline(rank=(None, 21, 33)[seed % 3], grid=(None, 77, 78)[seed % 3])
        return model.fit(*sample(20000, seed=seed)).standard_error([0.1, 0.6]).tolist()

    with threadpool_limits(2):
        before = pools()
        with ThreadPoolExecutor(8) as pool:
            together = list(pool.map(fit, range(48)))
        with pytest.raises(ValueError, match="constant"):
            SmoothingSpline().fit([1, 1, 1], [1, 2, 3])
        assert pools() == before
    alone = [fit(seed) for seed in range(48)]
    np.testing.assert_allclose(together, alone, rtol=0 if pools() else 1e-9)


def test_a_loaded_spline_is_tabulated_on_one_thread_of_blas(monkeypatch):
    """OpenBLAS 0.3.21 rounds a product differently on two."""
    x, y = sample(200)
    loaded, product, seen = reloaded(SmoothingSpline(rank=20).fit(x, y)), _core.linalg.product, []

    def watched(*arguments):
        seen.extend(pools().values())
        product(*arguments)

    monkeypatch.setattr(_core.linalg, "product", watched)
    with threadpool_limits(2, "blas"):
        loaded.predict(x)
    assert set(seen) == {1}


def test_thread_limits_are_respected(monkeypatch):
    data = sample(10**6)
    monkeypatch.setattr(threading, "Thread", None)  # starting one would fail
    with threadpool_limits(1):
        assert not pools() or SmoothingSpline().fit(*data).n_obs_ == 10**6
        assert _threads.thread_count(3) == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "1")  # as joblib and Dask do in their workers
    assert SmoothingSpline().fit(*data).n_obs_ == 10**6


@pytest.mark.skipif(not hasattr(os, "fork"), reason="no fork here")
@pytest.mark.parametrize(("n", "forks"), [(400, 60), (400000, 10)])
def test_fork_while_another_thread_is_fitting(n, forks):
    run_python(f"""
import os, signal, threading, numpy as np, lrss
x = np.random.default_rng(0).random({n}); y = np.sin(9 * x) + x[::-1]
def fit(): return lrss.SmoothingSpline(rank=20, n_threads=2).fit(x, y)(0.5)
wanted, stop = fit(), threading.Event()
def busy():
    while not stop.is_set(): fit()
threading.Thread(target=busy).start()
try:
    for _ in range({forks}):
        if (child := os.fork()) == 0:
            signal.alarm(20)
            os._exit(int(fit() != wanted))
        assert os.waitpid(child, 0)[1] == 0
finally:
    stop.set()
""")


@pytest.fixture
def ctrl_c():
    """A process started in the background inherits SIGINT as ignored."""
    found = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield _thread.interrupt_main
    signal.signal(signal.SIGINT, found)


def test_ctrl_c_abandons_the_remaining_blocks(ctrl_c):
    calls = []

    class Interrupting(type(FAMILIES["user"])):
        def __call__(self, x, z):
            calls.append(len(x))
            if len(calls) == 10:
                ctrl_c()
            return super().__call__(x, z)

    model, before = SmoothingSpline(Interrupting(), rank=20, n_threads=2), pools()
    with pytest.raises(KeyboardInterrupt):
        model.fit(*sample(2 * 10**6))
    assert sum(calls) < 10**6
    assert not hasattr(model, "df_")
    assert pools() == before


def test_ctrl_c_does_not_wait_for_one_long_call(ctrl_c):
    release, finished = threading.Event(), threading.Event()

    def long_call():
        time.sleep(0.01)
        ctrl_c()
        release.wait(30)
        finished.set()

    with pytest.raises(KeyboardInterrupt):
        _threads.interruptible(long_call, long=True)
    assert not finished.is_set()
    release.set()


def test_exit_after_ctrl_c_does_not_crash_in_blas():
    run_python("""
import _thread, signal, threading, numpy as np, lrss
signal.signal(signal.SIGINT, signal.default_int_handler)
eigh = np.linalg.eigh
def interrupted(matrix):
    _thread.interrupt_main()
    return eigh(matrix)
np.linalg.eigh = interrupted
x = np.random.default_rng(0).random((2000, 2))
try:
    lrss.SmoothingSpline(lrss.kernels.ThinPlate(), method="exact").fit(x, x[:, 0])
except KeyboardInterrupt:
    pass
else:
    raise SystemExit("not interrupted")
""")


def test_the_portable_build_agrees():
    code = """
import numpy as np, lrss
from lrss import SmoothingSpline, kernels
x = np.random.default_rng(0).random((3001, 2)); y = np.sin(5 * x[:, 0]) + x[::-1, 1]
print(int(not lrss._core.USES_AVX2))
for kernel in [*map(kernels.Polynomial, (1, 2, 3, 4)), kernels.Periodic(1),
               kernels.LSpline([0, 1, 1]), kernels.ThinPlate(), kernels.Spherical()]:
    points = x * 80 if type(kernel) in (kernels.ThinPlate, kernels.Spherical) else x[:, 0]
    other = {} if type(kernel) is kernels.Polynomial else {"method": "rsr", "rank": 9}
    for arguments in ({"rank": 8}, other):
        model = SmoothingSpline(kernel, **arguments).fit(points, y, 1 + x[:, 1])
        print(*model(points[:7]), *model.standard_error(points[:7]))
"""
    native, portable = (
        np.array(run_python(code, os.environ | {"LRSS_PORTABLE": flag}).split(), float)
        for flag in "01"
    )
    assert portable[0] == 1
    np.testing.assert_allclose(portable[1:], native[1:], atol=1e-8)


def test_progress_shows_a_bar_only_for_a_long_call(capsys, monkeypatch):
    data = sample(10**6)
    with lrss.progress():
        SmoothingSpline().fit(*sample(50))
        assert not capsys.readouterr().err
        monkeypatch.setattr(lrss._progress, "DELAY", 0.0)
        lrss.GAM().fit(*data)
    assert "GAM.fit: 100%" in capsys.readouterr().err
    lrss.GAM().fit(*data)
    assert not capsys.readouterr().err


def test_ctrl_c_stops_a_gam_and_a_long_search(ctrl_c, monkeypatch):
    for module, name, model in [
        (lrss._gam.solve.passes, "_sums_of", lrss.GAM(n_threads=1)),
        (lrss._spline.solve.banded, "sweep", SmoothingSpline(method="exact")),
    ]:
        calls, original = [], getattr(module, name)
        monkeypatch.setattr(
            module,
            name,
            lambda *a, calls=calls, original=original: calls.append(1) or ctrl_c() or original(*a),
        )
        with pytest.raises(KeyboardInterrupt):
            model.fit(*sample(10**6))
        assert len(calls) == 1 and not hasattr(model, "df_")


def test_gams_from_many_threads():
    x, y = sample(3000)
    shared = lrss.GAM().fit(x, y)

    def work(seed):
        return [
            lrss.GAM(family="gamma").fit(x, np.exp(y + seed % 2)).df_,
            *shared.standard_error(x[:3]),
        ]

    with ThreadPoolExecutor(6) as pool:
        together = list(pool.map(work, range(12)))
    np.testing.assert_allclose(together, [work(0), work(1)] * 6, rtol=0 if pools() else 1e-9)
