import copy
import hashlib
import hmac
import pickle
import re
import tracemalloc

import pytest
from scipy import stats
from transformers import AutoTokenizer

from hf_watermark import Detector, Keyring, Watermark, derive_key
from hf_watermark.detection import key_set, read
from hf_watermark.detection.helper_model import Predictor
from tests.damage import DAMAGE
from tests.helpers import KEY, KINDS, ROOT, words


def test_the_documented_derivations_are_hmacs():
    vectors = re.findall(r"^\| `(.+)` \| `([0-9a-f]{64})` \|$", (ROOT / "docs/format.md").read_text("utf-8"), re.M)
    assert len(vectors) == 3
    for name, expected in vectors:
        message = ("hf-watermark/derive/1/" + name).encode()
        assert derive_key("golden vectors key", name) == expected
        assert hmac.new(b"golden vectors key", message, hashlib.sha256).hexdigest() == expected


@pytest.fixture(scope="module")
def detectors(tokenizer, model):
    found = {name: Detector(Watermark(**kind), tokenizer) for name, kind in KINDS.items()}
    for scheme in ("gumbel", "inverse"):
        for number in range(2):
            found[f"helped {scheme} {number}"] = Detector(Watermark(f"{KEY}{number}", scheme), tokenizer, model=model)
    return found | {
        "sibling": Detector(Watermark(KEY + "!"), tokenizer),
        "vllm sibling": Detector(Watermark(7, format="vllm", key_b_probability=0.2), tokenizer),
        "wide": Detector(Watermark(KEY, context_width=6), tokenizer, "aaronson", repair=False),
        "t5": Detector(Watermark(KEY + "t5"), AutoTokenizer.from_pretrained("google/flan-t5-small")),
    }


def test_a_ring_gives_the_least_p_value_of_a_loop_times_its_size(detectors, tokenizer):
    keyring, names = Keyring(detectors), [name for name in detectors if name != "t5"]
    texts = [words(tokenizer, 80 + seed, detectors[name].watermark, seed) for seed, name in enumerate(names)]
    texts += [DAMAGE["disguise mixture"](texts[0]), words(tokenizer, 50), ""]
    results = keyring.detect(texts)
    assert [result.name for result in results] == [*names, names[0], None, None]
    loop = [detector.detect(texts) for detector in detectors.values()]
    for result, *each in zip(results, *loop, strict=True):
        assert result.p_value == pytest.approx(min(len(keyring) * min(one.p_value for one in each), 1), rel=1e-4)
    assert results[-3].repairs
    assert pickle.loads(pickle.dumps(keyring)).detect(texts[0]) == keyring.detect(texts[0])
    assert (keyring.detect([]), keyring.locate(""), keyring.detect("").p_value) == ([], [], 1)
    assert KEY not in repr(keyring)


def test_a_document_may_show_several_keys(detectors, tokenizer):
    names = ["sibling", "helped inverse 1", "vllm two keys"]
    passages = [words(tokenizer, 130, detectors[name].watermark, seed) for seed, name in enumerate(names, 1)]
    document = words(tokenizer, 200) + passages[0] + passages[1] + words(tokenizer, 100, seed=9) + passages[2]
    spans = Keyring(detectors).locate(document)
    assert [span.name for span in spans] == names
    for span, passage in zip(spans, passages, strict=True):
        assert passage[130:-130] in document[span.start : span.end]


def test_derived_names_are_traced_and_wrong_names_stay_within_alpha(tokenizer, watermark):
    names = [f"customer {number}" for number in range(3000)]
    keyring = Keyring.derived(KEY, names, tokenizer, scheme=watermark.scheme, context_width=3, alpha=0.3)
    text = words(tokenizer, 90, Watermark(derive_key(KEY, names[2345]), watermark.scheme, 3))
    assert keyring.detect(text).name == names[2345]
    assert names[2345] in [span.name for span in keyring.locate(words(tokenizer, 200, seed=1) + text)]
    # Marked text, but by no key of this ring.
    others = [words(tokenizer, 20, watermark if seed < 20 else None, seed) for seed in range(300)]
    alarms = sum(result.is_watermarked for result in keyring.detect(others))
    assert stats.binomtest(alarms, 300, 1 - (1 - 0.3 / 3000) ** 3000).pvalue > 0.001


def test_a_text_is_read_once_even_by_copies_of_a_tokenizer_and_a_model(tokenizer, model, monkeypatch):
    def detector(number, *settings):
        return Detector(Watermark(f"{KEY}{number}", *settings), copy.deepcopy(tokenizer), model=copy.deepcopy(model))

    keyring = Keyring({"a": detector(1), "b": detector(2, "inverse"), "c": detector(3, "gumbel", 2)})
    calls, variants, predict = [], read.variants, Predictor.predict
    monkeypatch.setattr(read, "variants", lambda *a, **k: calls.append("repair") or variants(*a, **k))
    monkeypatch.setattr(Predictor, "predict", lambda *arguments: calls.append("model") or predict(*arguments))
    keyring.detect(words(tokenizer, 30)), keyring.locate(words(tokenizer, 30))
    assert calls == ["repair", "model"] * 2


def test_memory_does_not_grow_with_keys_times_texts(tokenizer):
    keyring = Keyring.derived(KEY, map(str, range(2000)), tokenizer)
    texts = [words(tokenizer, 40, seed=seed) for seed in range(200)]
    keyring.detect(texts)
    tracemalloc.start()
    keyring.detect(texts)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2000 * 200 * 36 * 16 / 20  # All seeds at once would take twenty times as much.


@pytest.mark.parametrize(
    ("misuse", "cause"),
    [
        (
            lambda t: Keyring({"a": Detector(Watermark(KEY), t), "b": Detector(Watermark(KEY, variety=0), t)}),
            "same key",
        ),
        (lambda t: Keyring({}), "from 1 to"),
        (lambda t: Keyring([Detector(Watermark(KEY), t)]), "dict"),
        (lambda t: Keyring({"a": Watermark(KEY)}), "a Detector"),
        (lambda t: Keyring({"a": Keyring.derived(KEY, ["a"], t)}), "a Detector"),
        (lambda t: Keyring({2026: Detector(Watermark(KEY), t)}), "string"),
        (lambda t: Keyring({"a": Detector(Watermark(KEY), None)}), "no tokenizer"),
        (lambda t: Keyring({"a": Detector(Watermark(KEY), t)}, alpha=0), "alpha"),
        (lambda t: Keyring.derived(KEY, ["a", "a"], t), "twice"),
        (lambda t: Keyring.derived(KEY, "acme", t), "list"),
        (lambda t: Keyring.derived(KEY, ["a"] * (key_set.MAX_KEYS + 1), t), "1,000,000"),
        (lambda t: Keyring.derived(KEY, ["a"], t, format="vllm"), "native"),
        (lambda t: derive_key(KEY, ""), "name"),
        (lambda t: derive_key(None, "a"), "string"),
    ],
)
def test_bad_input_is_named(tokenizer, misuse, cause):
    with pytest.raises((ValueError, TypeError), match=cause) as error:
        misuse(tokenizer)
    assert KEY not in str(error.value)
