import json
from pathlib import Path

import pytest
import torch
from scipy import stats

from hf_watermark import Detector, Watermark
from hf_watermark.formats.sglang import murmur3
from hf_watermark.formats.vllm import philox
from tests.helpers import KEY, WAYS, parse_jsonl, tiny_model

M32 = 2**32 - 1
SAMPLE = {"do_sample": True, "top_k": 0}
ENGINES = {
    "vllm": {"key": 2**63 + 12345, "format": "vllm"},
    "vllm, two keys": {"key": "987654321", "format": "vllm", "key_b_probability": 0.3},
    "sglang": {"key": "0xfeedface12345678", "format": "sglang"},
    "sglang, two keys": {"key": "abc", "format": "sglang", "key_b": "def", "key_b_probability": 0.3},
}
# Random ids with some repeats, and what the detectors of vLLM 0.35.0 and SGLang 0.5.23 returned for them.
ENGINE_VECTORS = Path(__file__).with_name("engine_vectors.jsonl")


@pytest.mark.parametrize(
    ("counter", "key", "expected"),
    [
        ([0] * 4, [0] * 2, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
        ([M32] * 4, [M32] * 2, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
        (
            [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344],
            [0xA4093822, 0x299F31D0],
            [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
        ),
    ],
)
def test_philox_gives_its_published_answers(counter, key, expected):
    assert [word.item() for word in philox(torch.tensor(counter).unbind(), *key)] == expected


@pytest.mark.parametrize(("word", "expected"), [(0, 0x2362F9DE), (M32, 0x76293B50), (0x87654321, 0xF55B516B)])
def test_murmur3_gives_its_published_answers(word, expected):
    assert murmur3([torch.tensor(word)]).item() & M32 == expected


def test_scores_equal_the_engines_own():
    for vector in parse_jsonl(ENGINE_VECTORS.read_text()):
        chance = 1 - vector["mixing_probability"] if vector.get("key_b") else vector.get("dual_key_alpha")
        watermark = Watermark(
            vector["key"],
            context_width=vector["context_width"],
            format=vector["engine"],
            key_b=vector.get("key_b"),
            key_b_probability=chance,
        )
        result = Detector(watermark, None, "aaronson").detect_ids(torch.tensor([vector["token_ids"]]))
        assert result.score.item() == pytest.approx(vector["score"], rel=1e-6), json.dumps(vector)
        assert result.num_scored_tokens.item() == vector["num_scored_tokens"]
        if vector.get("dual_key_alpha") in (None, 0, 0.5, 1):
            assert result.p_value.item() == pytest.approx(vector["p_value"], rel=1e-6)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("engine", ENGINES)
def test_text_generated_in_an_engines_format_is_found_by_every_rule(engine, way):
    watermark = Watermark(**ENGINES[engine], warmup_tokens=0)
    options = {"do_sample": True, "min_new_tokens": 60, "max_new_tokens": 60}
    new = tiny_model("llama").generate(torch.randint(3, 500, (2, 7)), **options, **WAYS[way](watermark))[:, 7:]
    for rule in ("optimal", "aaronson", "log", "indicator"):
        assert Detector(watermark, None, rule, alpha=0.01).detect_ids(new).is_watermarked.all()


def test_vllm_contexts_leave_out_the_prompt_and_are_scored_from_the_first_token():
    watermark = Watermark(5, format="vllm", warmup_tokens=0)
    model = tiny_model("llama", initializer_range=0.001)
    new = model.generate(torch.randint(3, 500, (3, 7)), **SAMPLE, max_new_tokens=4, watermarking_config=watermark)[
        :, 7:
    ]
    pivots, scored = Detector(watermark, None).pivots(new)
    assert scored.all()
    assert (pivots > 0.98).all()  # The largest of 500 even chances.


def test_vllm_uses_its_second_key_as_often_as_asked():
    watermark = Watermark(**ENGINES["vllm, two keys"], warmup_tokens=0)
    model = tiny_model("llama", initializer_range=0.001, eos_token_id=None)
    new = model.generate(torch.randint(3, 500, (40, 3)), **SAMPLE, max_new_tokens=50, watermarking_config=watermark)[
        :, 3:
    ]
    pivots, scored = Detector(watermark, None).pivots(new)
    uses_b = pivots[scored].argmax(-1)
    assert stats.binomtest(int(uses_b.sum()), len(uses_b), 0.3).pvalue > 0.001


@pytest.mark.parametrize("engine", ENGINES)
def test_unmarked_ids_get_uniform_p_values(engine):
    p_values = Detector(Watermark(**ENGINES[engine]), None).detect_ids(torch.randint(10**5, (3000, 40))).p_value
    assert stats.kstest(p_values, "uniform").pvalue > 0.001


def test_sglang_stops_scoring_where_the_engine_stops_marking():
    result = Detector(Watermark(**ENGINES["sglang"]), None).detect_ids(torch.arange(6000))
    assert result.num_scored_tokens.item() == 4096


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"key": "1", "format": "vllm", "scheme": "inverse"}, "no inverse scheme"),
        ({"key": "1", "format": "sglang", "scheme": "inverse"}, "no inverse scheme"),
        ({"key": KEY, "format": "vllm"}, "integer"),
        ({"key": 2**64, "format": "vllm"}, "integer"),
        ({"key": -1, "format": "vllm"}, "integer"),
        ({"key": "1", "format": "vllm", "key_b": "2"}, "leave out key_b"),
        ({"key": "1", "format": "vllm", "key_b_probability": 2}, "key_b_probability"),
        ({"key": KEY, "format": "sglang"}, "hex"),
        ({"key": "f" * 17, "format": "sglang"}, "hex"),
        ({"key": "1", "format": "sglang", "key_b_probability": 0.5}, "second key"),
        ({"key": KEY, "key_b": "2"}, "one key"),
    ],
)
def test_settings_that_an_engine_would_refuse_are_refused(settings, cause):
    with pytest.raises(ValueError, match=cause) as error:
        Watermark(**settings)
    assert KEY not in str(error.value)
