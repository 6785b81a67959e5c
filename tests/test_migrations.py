"""Detectors and keyrings that earlier releases pickled, and the form in which they are pickled now.

The fixtures' helpers had their cached tables of scores zeroed, to keep the files small. Nothing reads those.
"""

import io
import json
import lzma
import pickle
import zipfile

import pytest
import torch

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.migrations import load_pickle
from tests.helpers import FIXTURES, KEY, KINDS, assert_same_verdict, python, words


def classes_named(content):
    names = set()

    class Noting(pickle.Unpickler):
        def find_class(self, module, name):
            names.add(f"{module}.{name}")
            return super().find_class(module, name)

    Noting(io.BytesIO(content)).load()
    return {name for name in names if name.startswith("hf_watermark")}


def unpacked(name, folder):
    (path := folder / "pickle").write_bytes(lzma.decompress((FIXTURES / name).read_bytes()))
    return path


@pytest.mark.parametrize("release", ["v1", "v2", "v3"])
def test_old_pickles_give_their_verdicts_also_when_pickled_again(release, tmp_path):
    stored = json.loads((FIXTURES / release / "detectors.json").read_text())
    loaded = load_pickle(unpacked(f"{release}/detectors.pickle.xz", tmp_path))
    assert list(loaded) == list(stored["results"]) and type(loaded["default"]) is Detector
    for checkers in (loaded, pickle.loads(pickle.dumps(loaded))):
        for name, results in stored["results"].items():
            for now, then in zip(checkers[name].detect(stored["texts"]), results["detect"], strict=True):
                if not now.repairs:
                    assert_same_verdict(now.to_dict(), then)
            assert len(checkers[name].locate(stored["texts"][1])) == len(results["locate"])
    # This text has invisible characters, which the first release did not repair.
    assert loaded["default"].detect(stored["texts"][4]).is_watermarked
    assert loaded["default"].watermark == Watermark((FIXTURES / "v1" / "public.key").read_text().strip())


@pytest.mark.full
def test_old_pickles_load_where_nothing_has_been_imported(tmp_path):
    script = """
import lzma, pickle, sys
print(pickle.load(lzma.open(sys.argv[1]))["samplers"])
assert not [finder for finder in sys.meta_path if type(finder).__module__.startswith("hf_watermark")]
import hf_watermark
print(hf_watermark.migrations.load_pickle(sys.argv[2])["inverse"])
"""
    printed = python("-c", script, FIXTURES / "v4/objects.pickle.xz", unpacked("v1/detectors.pickle.xz", tmp_path))
    assert "GumbelMaxSampler(" in printed.stdout and "scheme='inverse'" in printed.stdout


def test_an_old_file_of_torch_save_opens(tmp_path):
    torch.save(None, tmp_path / "new.pt")
    with zipfile.ZipFile(tmp_path / "new.pt") as new, zipfile.ZipFile(tmp_path / "old.pt", "w") as old:
        for name in new.namelist():
            is_pickle = name.endswith("data.pkl")
            old.writestr(name, (FIXTURES / "v1/watermarks.pickle").read_bytes() if is_pickle else new.read(name))
    assert load_pickle(tmp_path / "old.pt") == load_pickle(FIXTURES / "v1/watermarks.pickle")


class Labelled(Detector):
    pass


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
