"""save, load, pickle and deepcopy."""

import contextlib
import copy
import io
import json
import os
import pickle
import warnings
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import DATA, UNIT, Brownian, any_rank, close, sample
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.text import Text
from saved_models import LABELS, additive_examples, answers, examples, table

import lrss
from lrss import SmoothingSpline
from lrss._storage.archive import VERSION

pytestmark = any_rank
EXAMPLES, ADDITIVE = examples(), additive_examples()
RELEASED = sorted(DATA.glob("format-*/*.lrss"))


@pytest.mark.parametrize("name", EXAMPLES)
def test_copies_give_the_same_bits(name, tmp_path):
    model, at, data = EXAMPLES[name]
    model.save(tmp_path / "model")
    assert os.listdir(tmp_path) == ["model"]
    wanted = answers(model if at is not None else copy.deepcopy(model), at)
    for other in (
        lrss.load(tmp_path / "model"),
        pickle.loads(pickle.dumps(model)),
        copy.deepcopy(model),
    ):
        assert type(other) is type(model)
        assert np.array_equal(answers(other, at), wanted)
        if data and at is not None:
            assert other.summary() == model.summary()
            assert np.array_equal(other.bounds(*data), model.bounds(*data))
            close(answers(other.fit(*data), at), wanted, 1e-12)


@pytest.mark.parametrize("name", ADDITIVE)
def test_copies_of_additive_models_and_groups(name, tmp_path):
    model = ADDITIVE[name]
    model.save(tmp_path / "model")
    for other in (lrss.load(tmp_path / "model"), pickle.loads(pickle.dumps(model))):
        assert repr(other) == repr(model)
        assert np.array_equal(answers(other, None), answers(model, None))
        if isinstance(model, lrss.GAM):
            assert (other.summary(), other.terms_) == (model.summary(), model.terms_)
        elif isinstance(model, lrss.GAMClassifier):
            assert other.model_.summary() == model.model_.summary()
            assert np.array_equal(other.classes_, model.classes_)
        else:
            assert list(other) == sorted(LABELS)


@pytest.mark.parametrize("name", [name for name in ADDITIVE if name.startswith("gam")])
def test_labels_are_plotted_as_they_are(name):
    model, (columns, y) = ADDITIVE[name], table()
    figure = model.plot(*((columns, y) if model.family == "gaussian" else ()))
    figure.canvas.draw()  # which would fail on a label read as mathematics
    texts = [text for text in figure.findobj(Text) if "$" in text.get_text()]
    assert texts and not any(text.get_parse_math() for text in texts)
    if name == "gam-robust":
        assert {text.get_text() for text in figure.findobj(Text)} >= set(LABELS)
        assert all(label in model.summary() for label in sorted(LABELS)[1:])


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_released_files_open_for_good(path):
    name, model = path.stem, lrss.load(path)
    with np.load(path.parent / "expected.npz") as expected:
        found = answers(model, expected.get(f"{name}/at"))
        np.testing.assert_allclose(found, expected[name], rtol=1e-7, atol=1e-12)
        data = [expected[key] for key in sorted(expected) if key.startswith(f"{name}/data")]
    if data:  # the fingerprint of the rows is part of the format
        assert np.all(model.bounds(*data).rms > 0)


def test_there_are_released_files():
    assert {path.stem for path in RELEASED} >= {*EXAMPLES, *ADDITIVE}


@pytest.mark.parametrize("arguments", [{}, {"rank": 20}, {"method": "eigen"}], ids=str)
def test_a_stream_resumes(arguments, tmp_path):
    x, y = sample(4000)
    model = SmoothingSpline(UNIT, **arguments).partial_fit(x[:2000], y[:2000])
    model.save(tmp_path / "stream")
    resumed = lrss.load(tmp_path / "stream").partial_fit(x[2000:], y[2000:])
    assert np.array_equal(resumed(x), model.partial_fit(x[2000:], y[2000:])(x))


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path = tmp_path / "model"
    EXAMPLES["eigen"][0].save(path)
    before = path.read_bytes()

    def disk_full(*_, **__):
        raise OSError("No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(OSError, match="No space"):
        EXAMPLES["exact"][0].save(path)
    assert (path.read_bytes(), os.listdir(tmp_path)) == (before, ["model"])


def test_a_users_kernel_is_for_pickle(tmp_path):
    model = SmoothingSpline(Brownian()).fit(*sample(30))
    assert pickle.loads(pickle.dumps(model))(0.5) == model(0.5)
    with pytest.raises(ValueError, match="use pickle"):
        model.save(tmp_path / "model")


def members(path):
    with zipfile.ZipFile(path) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def zipped(content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, data in content.items():
            archive.writestr(name, data)
    return buffer.getvalue()


def as_npy(array):
    buffer = io.BytesIO()
    np.save(buffer, array)
    return buffer.getvalue()


def test_truncated_foreign_and_newer_files(tmp_path):
    source, path = DATA / "format-1" / "eigen.lrss", tmp_path / "bad"
    whole, content = source.read_bytes(), members(source)
    huge = content["3.npy"].replace(b"(1,), }          ", b"(99999999999,), }")
    assert huge != content["3.npy"]
    damaged = [whole[:size] for size in range(0, len(whole), 211)]
    damaged += [b"x,y\n1,2\n", pickle.dumps(1), as_npy(np.ones(3)), zipped({"header.json": "{}"})]
    damaged += [zipped(content | {"3.npy": bad}) for bad in (huge, as_npy(np.array([print])))]
    for data in damaged:
        path.write_bytes(data)
        with pytest.raises(ValueError, match="truncated, damaged or not an lrss file"):
            lrss.load(path)
    newer = json.dumps(json.loads(content["header.json"]) | {"version": VERSION + 1})
    path.write_bytes(zipped(content | {"header.json": newer}))
    with pytest.raises(ValueError, match="upgrade lrss"):
        lrss.load(path)
    with pytest.raises(FileNotFoundError):
        lrss.load(tmp_path / "absent")


def leaves(node):
    for key in range(len(node)) if isinstance(node, list) else node:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from leaves(node[key])


VALUES = [None, True, -1, 0, 1, 3, 10**30, 0.5, float("nan"), "", "cells", "exact", [], {}]
VALUES += [{"array": f"{k}.npy"} for k in range(12)]
CHANGES = [
    lambda a: a[1:],
    lambda a: a[..., :-1],
    lambda a: a.T.copy(),
    lambda a: a[::-1].copy(),
    lambda a: a[None],
    lambda a: np.concatenate([a, a]),
    lambda a: np.zeros_like(a),
    lambda a: a.astype(np.float32),
    lambda a: a.astype(float) * np.nan,
    lambda a: (a.astype(float) * -1e3).astype(a.dtype),
    lambda a: a.astype(float) * 1e300,
]


@given(source=st.sampled_from(RELEASED), choose=st.data())
def test_fuzzed_files_are_refused_or_harmless(source, choose, tmp_path_factory):
    """Valid ZIP files with wrong contents. In the checked build this also proves memory safety."""
    content = members(source)
    with warnings.catch_warnings(action="ignore"):
        if choose.draw(st.booleans()):
            header = json.loads(content["header.json"])
            places = list(leaves(header))
            node, key = places[choose.draw(st.integers(0, len(places) - 1))]
            node[key] = choose.draw(st.sampled_from(VALUES))
            content["header.json"] = json.dumps(header)
        else:
            name = choose.draw(st.sampled_from(sorted(content)[:-1]))
            array = np.atleast_1d(np.load(io.BytesIO(content[name])))
            content[name] = as_npy(choose.draw(st.sampled_from(CHANGES))(array))
        path = tmp_path_factory.getbasetemp() / "fuzzed"
        path.write_bytes(zipped(content))
        try:
            model = lrss.load(path)
        except ValueError as error:
            assert str(error).startswith("path ")
            return
        _, at, data = EXAMPLES.get(source.stem, (None, None, None))
        with contextlib.suppress(ValueError, ArithmeticError):
            answers(model, at)
            if isinstance(model, lrss.GAM):
                model.summary()
        if data:
            for call in (model.bounds, model.partial_fit):
                with contextlib.suppress(ValueError, ArithmeticError):
                    call(*data)


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="POSIX files only")
def test_saving_keeps_a_files_mode_and_writes_into_a_pipe(tmp_path):
    model, path, pipe = EXAMPLES["exact"][0], tmp_path / "model", tmp_path / "pipe"
    for mode in (0o600, 0o666):
        path.touch()
        path.chmod(mode)
        model.save(path)
        assert path.stat().st_mode & 0o777 == mode
    os.mkfifo(pipe)
    with ThreadPoolExecutor(1) as pool:
        received = pool.submit(pipe.read_bytes)
        model.save(pipe)
        assert received.result(30) == path.read_bytes()
    assert pipe.is_fifo()
