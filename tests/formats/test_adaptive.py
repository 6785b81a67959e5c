"""Adaptive contexts, against the plain reference and wherever a width is taken. Kernels and engines have their own."""

import itertools
import json
import pickle
import re
from collections import Counter
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from hf_watermark import (
    Detector,
    GumbelMaxSampler,
    InverseTransformSampler,
    Keyring,
    Watermark,
    WatermarkProcessor,
)
from hf_watermark.detection import positions
from hf_watermark.detection.key_set import group_of
from hf_watermark.generation.batch import PaddedBatch
from hf_watermark.generation.chooser import Chooser, RowMarks
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import adaptive_contexts, find_contexts
from tests.format_reference import adaptive_block, native_pivot, native_seed, scored_positions
from tests.helpers import FIXTURES, KEY, ROOT, SCHEMES, human_texts, is_marked, parse_jsonl, tiny_model, words

SAMPLERS = {"gumbel": GumbelMaxSampler, "inverse": InverseTransformSampler}
ADAPTIVE = Watermark(KEY, context_width="adaptive")
# Few ids, so that they repeat, whose products lie on both sides of the thresholds. The last overflows any packing.
IDS = [0, 63, 127, 254, 255, 1022, 1023, 2**31 - 1]
TEXT = st.lists(st.sampled_from(IDS), min_size=2, max_size=4).flatmap(
    lambda ids: st.lists(st.sampled_from(ids), max_size=30)
)


@pytest.fixture(params=SCHEMES)
def adaptive(request):
    return Watermark(KEY, request.param, "adaptive")


@given(TEXT, st.sampled_from(SCHEMES))
def test_a_samplers_pivot_follows_the_specification(text, scheme):
    pivot = SAMPLERS[scheme](KEY, context_width="adaptive").pivot(torch.tensor(7), torch.tensor(text, dtype=torch.long))
    assert pivot.item() == native_pivot(KEY, scheme, "adaptive", text, 7)


@given(st.lists(TEXT, min_size=1, max_size=3))
def test_the_accelerators_step_follows_the_specification_as_the_cpus_does(texts):
    answers = torch.tensor([[-1] * (30 - len(text)) + text for text in texts])
    for is_cpu in (True, False):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(torch.Tensor, "is_cpu", is_cpu)
            assert (adaptive_contexts(answers[:, -4:], answers) % 2**32).tolist() == [*map(adaptive_block, texts)]


@pytest.mark.parametrize("fits_an_integer", [True, False], ids=["on the CPU", "as on an accelerator"])
@given(st.lists(TEXT, min_size=1, max_size=3), st.sampled_from(SCHEMES), st.booleans())
def test_a_detector_follows_the_specification_whatever_the_padding(fits_an_integer, texts, scheme, pads_left):
    length = max(map(len, texts))
    starts = [(length - len(text)) * pads_left for text in texts]
    ids, mask = torch.full((len(texts), length), 255), torch.zeros(len(texts), length, dtype=torch.bool)
    for row, (text, start) in enumerate(zip(texts, starts, strict=True)):
        ids[row, start : start + len(text)], mask[row, start : start + len(text)] = torch.tensor(text), True
    with pytest.MonkeyPatch.context() as patch:
        if not fits_an_integer:
            patch.setattr(positions, "longest_matches", lambda history: None)
        pivots, scored = Detector(Watermark(KEY, scheme, "adaptive"), None).pivots(ids, None if mask.all() else mask)
    for row, text in enumerate(texts):
        expected = scored_positions(text, "adaptive")
        assert scored[row][mask[row]].tolist() == expected
        of_reference = [native_pivot(KEY, scheme, "adaptive", text[:place], id_) for place, id_ in enumerate(text)]
        assert pivots[row][scored[row]].tolist() == list(itertools.compress(of_reference, expected))


@given(TEXT, TEXT, st.integers(0, 4))
def test_no_context_is_used_twice_in_an_answer_whatever_the_warm_up(prompt, answer, warmup):
    mark, contexts, start = mark_of(ADAPTIVE), [], len(prompt) if warmup else 0
    for step in range(len(answer) + 1):
        text, noise = prompt + answer[:step], torch.tensor([[0]])
        batch = PaddedBatch(torch.tensor([text], dtype=torch.long), step, warmup, 0.0, noise)
        contexts.append([word % 2**32 for word in find_contexts(mark, batch).ids[0].tolist()])
        is_fresh = step < warmup or text[-4:] in [text[first : first + 4] for first in range(len(text) - 4)]
        assert (contexts[-1] == adaptive_block(text[start:], text[:start])) != is_fresh
    assert len(set(map(tuple, contexts))) == len(contexts)


def test_without_a_warm_up_calls_of_one_token_build_the_text_of_one_call(model):
    options = {"do_sample": True, "watermarking_config": Watermark(KEY, context_width="adaptive", warmup_tokens=0)}
    ids = prompt = torch.tensor([[5000, 6000]])
    for _ in range(20):
        ids = model.generate(ids, **options, max_new_tokens=1)
    assert ids.equal(model.generate(prompt, **options, max_new_tokens=20)) and is_marked(ADAPTIVE, ids[:, 2:])


@pytest.mark.parametrize("scheme", SCHEMES)
def test_whole_answers_keep_their_probability_over_keys(scheme):
    """Two tokens that are rare alone repeat at once, so noise that was used twice would show in the sequences."""
    num_keys, length, tokens, chance = 3000, 6, [4100, 4200], 0.6
    marks = RowMarks.of([Watermark(f"{KEY}{n}", scheme, "adaptive", warmup_tokens=0) for n in range(num_keys)])
    logits = torch.full((num_keys, 4201), -torch.inf)
    logits[:, tokens] = torch.tensor([chance, 1 - chance]).log()
    ids, chooser = torch.full((num_keys, 1), tokens[0]), Chooser(marks, 1)
    for _ in range(length):
        ids = torch.cat([ids, chooser(ids, logits).argmax(-1, keepdim=True)], 1)
    counts, answers = Counter(map(tuple, ids[:, 1:].tolist())), list(itertools.product(tokens, repeat=length))
    firsts = torch.tensor([answer.count(tokens[0]) for answer in answers], dtype=torch.float64)
    expected = num_keys * chance**firsts * (1 - chance) ** (length - firsts)
    assert stats.chisquare([counts[answer] for answer in answers], expected).pvalue > 0.001


def test_the_documented_golden_vectors_hold():
    page = (ROOT / "docs" / "format.md").read_text()
    pattern = r"^\| (\w+) \| ([\d ]+) \| ([\d ]+) \| (\d+) \| `(\w+)` \| `(\w+)` \| ([\d.]+) \|$"
    vectors = re.findall(pattern, page.partition("## Adaptive contexts")[2], re.M)
    assert {len(context.split()) for _, _, context, *_ in vectors} == {1, 2, 3, 4}
    for scheme, answer, context, token, s, t, pivot in vectors:
        key, (answer, context) = "golden vectors key", ([*map(int, ids.split())] for ids in (answer, context))
        assert adaptive_block(answer) == [2**32 - 2] * (4 - len(context)) + context
        assert native_seed(key, scheme, "adaptive", answer) == (int(s, 16), int(t, 16))
        pivots, _ = Detector(Watermark(key, scheme, "adaptive"), None).pivots(torch.tensor([*answer, int(token)]))
        assert pivots[-1].item() == float(pivot)


def test_what_was_stored_is_still_read():
    folder, key = FIXTURES / "adaptive_v1", (FIXTURES / "v1" / "public.key").read_text().strip()
    watermarks = pickle.loads((folder / "watermarks.pickle").read_bytes())
    for case in parse_jsonl((folder / "marked_ids.jsonl").read_text()):
        watermark, ids = Watermark(key, case["scheme"], "adaptive"), torch.tensor(case["ids"])
        assert watermarks[case["scheme"]] == watermark
        assert Detector(watermark, None).detect_ids(ids).log_p_value.item() == pytest.approx(case["log_p_value"])
    stored = json.loads((folder / "result.json").read_text())
    result = Detector.from_pretrained(folder / "detector", key).detect(stored["text"])
    assert (result.is_watermarked, result.log_p_value) == (True, pytest.approx(stored["log_p_value"]))


@pytest.mark.parametrize(
    "call",
    [{"do_sample": True}, {"do_sample": False}, {"do_sample": False, "num_beams": 2}],
    ids=["warm", "greedy", "beams"],
)
def test_generate_marks_a_padded_batch_under_a_key_of_its_own(adaptive, call, model, tokenizer):
    inputs = tokenizer(["Once upon a time there was", "Hi"], padding=True, return_tensors="pt")
    watermark = Watermark(KEY, adaptive.scheme, "adaptive", near_ties=0.1)
    output = model.generate(**inputs, **call, max_new_tokens=60, watermarking_config=watermark)
    answers = output[:, inputs.input_ids.shape[1] :]
    assert is_marked(adaptive, answers)
    for width in (1, 2, 4):
        assert not Detector(Watermark(KEY, adaptive.scheme, width), None).detect_ids(answers).is_watermarked.any()


def test_a_detector_without_the_prompt_sees_every_choice_that_was_made(model):
    """With equal logits and no variety, the chosen token has the largest of the allowed tokens' uniforms."""
    allowed, prompt = [3, 20, 70, 5000, 6000], [5000, 70, 70, 6000, 9]
    watermark = Watermark(KEY, context_width="adaptive", variety=0.0)

    def even(ids, scores):
        return torch.full_like(scores, -torch.inf).index_fill_(1, torch.tensor(allowed), 0.0)

    options = {"do_sample": True, "max_new_tokens": 60, "logits_processor": [even], "watermarking_config": watermark}
    answer = model.generate(torch.tensor([prompt]), **options)[0, len(prompt) :].tolist()
    # Four ids that have occurred in the prompt get fresh noise, as they do with width 4.
    places = list(itertools.compress(range(60), scored_positions(prompt + answer, 4)[len(prompt) :]))[4:]
    assert len(places) > 45
    for place in places:
        pivots = {id_: native_pivot(KEY, "gumbel", "adaptive", answer[:place], id_) for id_ in allowed}
        assert answer[place] == max(pivots, key=pivots.get)


@pytest.mark.parametrize("drafts", ["prompt_lookup_num_tokens", "assistant_model"])
def test_drafts_leave_the_tokens_as_they_are(drafts):
    model, prompt = tiny_model("llama", eos_token_id=500), torch.tensor([[300, 301, 302] * 3])
    watermark = Watermark(KEY, context_width="adaptive", near_ties=0.2)
    options = {"do_sample": False, "max_new_tokens": 40, "watermarking_config": watermark}
    drafting = {drafts: tiny_model("llama", 1) if drafts == "assistant_model" else 3}
    assert model.generate(prompt, **options, **drafting).equal(model.generate(prompt, **options))


def test_rows_of_several_widths_share_a_batch(model):
    watermarks = [ADAPTIVE, Watermark(KEY), Watermark(KEY + "2", context_width="adaptive")]
    options = {"do_sample": True, "max_new_tokens": 30, "logits_processor": [WatermarkProcessor(watermarks)]}
    answers = model.generate(torch.full((3, 2), 9), **options)[:, 2:]
    found = [Detector(watermark, None).detect_ids(answers).is_watermarked.tolist() for watermark in watermarks]
    assert found == torch.eye(3, dtype=torch.bool).tolist()


def test_it_survives_deletions_that_remove_the_mark_of_width_4(adaptive, tokenizer):
    def log_p(watermark):
        kept = [word for place, word in enumerate(words(tokenizer, 200, watermark).split()) if place % 4]
        return Detector(watermark, tokenizer).detect(" ".join(kept)).log_p_value

    assert log_p(adaptive) < -20 and log_p(Watermark(KEY, adaptive.scheme)) > -7


@pytest.mark.parametrize("rule", ["optimal", "contextual"])
def test_human_text_is_flagged_at_most_at_alpha_over_keys(adaptive, rule, tokenizer):
    texts = human_texts(20, 1200)
    keys = (Watermark(f"{KEY}{number}", adaptive.scheme, "adaptive") for number in range(20))
    p_values = [result.p_value for key in keys for result in Detector(key, tokenizer, rule, repair=False).detect(texts)]
    assert stats.binomtest(sum(p <= 0.05 for p in p_values), len(p_values), 0.05).pvalue > 0.001


def test_passages_groups_keyrings_and_helpers_find_it(adaptive, tokenizer, model):
    marked, before = words(tokenizer, 60, adaptive), human_texts(1, 1500)[0]
    detector = Detector(adaptive, tokenizer)
    (span,) = detector.locate(before + marked + words(tokenizer, 100))
    assert span.start == pytest.approx(len(before), abs=len(marked) / 4)
    assert span.end == pytest.approx(len(before + marked), abs=len(marked) / 4)
    assert detector.detect_together([marked, marked]).score == pytest.approx(detector.detect(marked).score)
    assert Detector(adaptive, tokenizer, model=model).detect(marked).is_watermarked
    ring = Keyring({"fixed": Detector(Watermark(KEY, adaptive.scheme), tokenizer), "adaptive": detector})
    assert pickle.loads(pickle.dumps(ring)).detect(marked).name == "adaptive"


@given(TEXT, st.integers(1, 8))
def test_a_short_memory_follows_the_rule_and_repeats_no_context_within_its_length(text, memory):
    ids = torch.tensor([[id_ % 2**20 for id_ in text]], dtype=torch.long)
    text, found = ids[0].tolist(), group_of(Detector(ADAPTIVE, None)).settings.find_positions(ids, None)
    places = found.scored[0].nonzero()[:, 0].tolist()
    contexts = (positions.with_short_memory(found, ids, memory).contexts[0, places] % 2**32).tolist()
    for number, (place, context) in enumerate(zip(places, contexts, strict=True)):
        assert context not in contexts[max(number - memory, 0) : number]
        # It remembers no more than the whole text does, and at least the tokens since that many scored ones.
        since = places[max(number - memory, 0)] - 1
        widths = [4 - block.count(2**32 - 2) for block in (adaptive_block(text[:place]), context)]
        assert widths[0] >= widths[1] and (number > memory or context == adaptive_block(text[:place]))
        assert place - since < 4 or widths[1] >= 4 - adaptive_block(text[since:place]).count(2**32 - 2)


@pytest.mark.parametrize(
    "options", [{}, {"rule": "contextual"}, {"model": True}], ids=["plain", "contextual", "helper"]
)
def test_a_pasted_answer_is_found_though_all_its_words_stood_far_before_it(adaptive, options, tokenizer, model):
    marked = words(tokenizer, 60, adaptive)
    before = " " + " ".join(reversed(marked.split())) + words(tokenizer, 1000, seed=1)
    detector = Detector(adaptive, tokenizer, **{"model": model} if "model" in options else options)
    short, long = detector.analyze([marked, before + marked])
    (span,) = long.spans
    assert abs(span.start - len(before)) < 60 and span.log_p_value < 0.6 * short.spans[0].log_p_value
    assert short.log_p_value == pytest.approx(detector.analyze(marked).log_p_value, rel=1e-3)


@pytest.mark.full
def test_long_text_that_repeats_its_words_has_passages_at_most_at_alpha(adaptive, tokenizer):
    """The same 300 words come again and again, each time with one other word after every third."""
    cycle = words(tokenizer, 300).split()
    others = iter(words(tokenizer, 3000, seed=1).split())
    text = " ".join(word if place % 3 else f"{word} {next(others)}" for place, word in enumerate(cycle * 30))
    ring = [Watermark(f"{KEY}{number}", adaptive.scheme, "adaptive") for number in range(30)]
    flagged = [bool(Detector(key, tokenizer, alpha=0.02, repair=False).locate(text)) for key in ring]
    assert stats.binomtest(sum(flagged), len(ring), 0.02, alternative="greater").pvalue > 0.01


def test_ignored_wording_is_not_scored_however_short_its_contexts(tokenizer):
    labels = [" Applicant surname here", " Destination of shipment", " Passport expiry date"]
    form = "".join(words(tokenizer, 5, seed=seed) + label for seed, label in enumerate(labels))
    ids = torch.tensor(tokenizer(form)["input_ids"])
    plain, ignoring = (Detector(ADAPTIVE, tokenizer, ignore=ignore).pivots(ids)[1] for ignore in ([], labels))
    # A label's first token follows the value before it, which is not known wording.
    assert ids[plain & ~ignoring].tolist() == [id_ for label in tokenizer(labels)["input_ids"] for id_ in label[1:]]


@pytest.mark.full
def test_the_commands_mark_save_and_detect_it(cli, model_folder):
    width = "--context-width", "adaptive"
    Path("prompts.txt").write_text("Once upon a time\n")
    generating = "generate", "prompts.txt", "--model", model_folder, "--max-new-tokens", 40, "--output", "texts.jsonl"
    assert cli(*generating, *width)[0] == 0
    assert cli("save", "detector", "--tokenizer", model_folder, *width)[0] == 0
    saved = json.loads(Path("detector/detector_config.json").read_text())
    assert saved["watermark"]["context_width"] == "adaptive"
    ring = f'tokenizer = "{model_folder}"\n[keys.a]\nkey_env = "HF_WATERMARK_KEY"\ncontext_width = "adaptive"\n'
    Path("ring.toml").write_text(ring)
    ways = [("--tokenizer", model_folder, *width), ("--detector", "detector"), ("--keyring", "ring.toml")]
    for way, expected in [*((way, True) for way in ways), (("--tokenizer", model_folder, "--context-width", 4), False)]:
        assert cli("detect", "texts.jsonl", *way, "--output", "rows.jsonl", "--overwrite")[0] == 0
        assert parse_jsonl(Path("rows.jsonl").read_text())[0]["is_watermarked"] is expected
    status, _, error = cli("detect", "texts.jsonl", "--detector", "detector", "--context-width", 4)
    assert status == 2 and "adaptive" in error


@pytest.mark.parametrize("width", ["Adaptive", "4", "", 0, 2.0, None, ["adaptive"]])
def test_another_word_is_refused(width):
    with pytest.raises(ValueError, match="from 1 to 1024, or 'adaptive'"):
        Watermark(KEY, context_width=width)


@pytest.mark.parametrize(("key", "format"), [(1, "vllm"), ("abc", "sglang")])
def test_an_engines_own_format_is_refused(key, format):
    with pytest.raises(ValueError, match=f"The {format} format has no adaptive contexts"):
        Watermark(key, context_width="adaptive", format=format)
