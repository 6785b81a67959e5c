"""Detectors and keyrings that earlier releases pickled, and the form in which they are pickled now.

The fixtures' helpers had their cached tables of scores zeroed, to keep the files small. Nothing reads those.
"""

import io
import json
import lzma
import pickle
from dataclasses import asdict

import pytest

from hf_watermark import Detector, Keyring, Watermark
from tests.helpers import FIXTURES, KEY, KINDS, assert_as_stored, python, words


def classes_named(content):
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(content)).load()
    return {name for name in names if name.startswith("hf_watermark")}


@pytest.mark.slow
@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_old_pickles_give_their_verdicts_also_when_pickled_again(release):
    stored = json.loads((FIXTURES / release / "detectors.json").read_text())
    loaded = pickle.loads(lzma.decompress((FIXTURES / release / "detectors.pickle.xz").read_bytes()))
    assert list(loaded) == list(stored["results"])
    for checkers in (loaded, pickle.loads(pickle.dumps(loaded))):
        for name, results in stored["results"].items():
            tolerance = 1e-4 if name in ("helped", "calibrated", "ring") else 1e-6
            assert_as_stored(list(map(asdict, checkers[name].detect(stored["texts"]))), results["detect"], tolerance)
            assert_as_stored(list(map(asdict, checkers[name].locate(stored["texts"][1]))), results["locate"], tolerance)
    assert loaded["default"].watermark == Watermark((FIXTURES / "v1" / "public.key").read_text().strip())


@pytest.mark.slow
def test_an_old_pickle_loads_where_nothing_has_been_imported():
    script = "import lzma, pickle, sys; print(pickle.load(lzma.open(sys.argv[1]))['inverse'])"
    assert "scheme='inverse'" in python("-c", script, FIXTURES / "v1" / "detectors.pickle.xz").stdout


class Labelled(Detector):
    pass


@pytest.mark.slow
def test_a_pickle_names_no_inner_class(tokenizer, model):
    detectors = {name: Detector(Watermark(**kind), tokenizer, ignore=["A form"]) for name, kind in KINDS.items()}
    detectors["helped"] = Detector(Watermark(KEY + "2", variety=0.1), tokenizer, model=model, temperature=0.7)
    ring, texts = Keyring(detectors, 0.01), [words(tokenizer, 40, one.watermark) for one in detectors.values()]
    content = pickle.dumps([ring, detectors])
    assert classes_named(content) == {"hf_watermark.detector.Detector", "hf_watermark.keyring.Keyring"}
    again, each = pickle.loads(content)
    assert (again.analyze(texts), again.alpha) == (ring.analyze(texts), 0.01)
    assert [one.watermark for one in each.values()] == [one.watermark for one in detectors.values()]


def test_a_subclass_keeps_its_own_attributes_and_a_later_version_is_refused():
    detector = Labelled(Watermark(KEY), None)
    detector.label = "ours"
    assert pickle.loads(pickle.dumps(detector)).label == "ours"
    state = detector.__getstate__()
    state["__wrapped__"]["version"] += 1
    with pytest.raises(ValueError, match="Upgrade"):
        detector.__setstate__(state)
