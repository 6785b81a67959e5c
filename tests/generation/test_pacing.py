"""A cold answer is left alone at first, and then steered so that it is found. A warm one is never steered."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from scipy import stats
from transformers import GenerationConfig, RepetitionPenaltyLogitsProcessor, TopKLogitsWarper

from hf_watermark import DecodingStep, Detector, Keyring, Watermark, WatermarkProcessor
from hf_watermark.detection.key_set import group_of
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import choose_tokens, find_contexts
from hf_watermark.generation.truncation import truncated
from hf_watermark.schemes import SCHEMES as SCHEMES_BY_NAME
from tests.helpers import KEY, KINDS, SCHEMES, WAYS, is_marked, parse_jsonl, save_wordy_model, small_batches, tiny_model
from tests.pacing_reference import STEPS, Step

RATIO, GRACE = 0.05, 8
PACING = {"near_ties": RATIO, "grace_tokens": GRACE}
PROMPT = torch.tensor([[5, 6, 7, 8, 9, 5, 6, 7]])
LENGTH = {"max_new_tokens": 50, "eos_token_id": 500}
GREEDY = {
    "no sampling": {"do_sample": False},
    "top-k 1": {"do_sample": True, "top_k": 1, "temperature": 2.0},
    "nearly 0": {"do_sample": True, "temperature": 1e-6},
    "min-p 1": {"do_sample": True, "min_p": 1.0},
    "a tiny top-p": {"do_sample": True, "top_p": 0.001},
}
COOL = {"do_sample": True, "temperature": 0.2, "top_k": 2, "top_p": 0.9}
COLD = {
    "cool": COOL,
    "a small top-p": {"do_sample": True, "top_p": 0.1},
    "typical sampling": {"do_sample": True, "temperature": 0.3, "typical_p": 0.9},
}
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
pytestmark = pytest.mark.filterwarnings("error:This call is", "ignore:This call's temperature")


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=500, max_position_embeddings=1024)


@pytest.fixture(params=SCHEMES)
def tied(request):
    return Watermark(KEY, request.param, **PACING)


def generate(model, prompt=PROMPT, seed=0, **options):
    torch.manual_seed(seed)
    return model.generate(prompt, **LENGTH | options)[:, prompt.shape[1] :]


def ratios(model, prompt, new, first_allowed=0):
    """Each new token's probability over the best one's, from one pass of the model."""
    logits = model(torch.cat([prompt, new], 1)).logits[:, prompt.shape[1] - 1 : -1]
    return (logits.gather(2, new[..., None])[..., 0] - logits[..., first_allowed:].amax(-1)).exp()


@settings(max_examples=40)
@given(**STEPS)
@pytest.mark.full
def test_the_step_is_the_plain_one(**case):
    step = Step(**case)
    step.check()
    options, seeds = step.mark.options, find_contexts(step.mark, step.batch()).hashed()
    narrowed = truncated(step.logits, step.truncation)
    if step.logits.dtype == torch.float32:
        assert choose_tokens(options, step.logits, seeds, narrowed=narrowed).tokens.tolist() == step.tokens
        with pytest.MonkeyPatch.context() as patch:  # An accelerator's path.
            patch.setattr(torch.Tensor, "is_cpu", False)
            assert choose_tokens(options, step.logits, seeds, narrowed=narrowed).tokens.tolist() == step.tokens


@pytest.mark.parametrize("scheme", SCHEMES)
def test_evidence_is_standardised_in_unmarked_text(scheme):
    pivots = mark_of(Watermark(KEY, scheme)).pivots(torch.randint(999, (50_000,)), torch.randint(999, (50_000, 4)))
    evidence = SCHEMES_BY_NAME[scheme].evidence(pivots)
    assert abs(evidence.mean()) < 0.02 and abs(evidence.std() - 1) < 0.04


@both_ways
@pytest.mark.parametrize("sampling", (GREEDY | COLD).values(), ids=GREEDY | COLD)
def test_a_cold_call_is_found_by_its_limit_and_keeps_to_the_ties(llama, tied, way, sampling):
    new = generate(llama, **sampling, **way(tied))
    assert is_marked(Watermark(KEY, tied.scheme), new)
    assert RATIO - 1e-4 < ratios(llama, PROMPT, new).min() < 0.6


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("ratio", [0.3, 0.8])
def test_the_guarantee_holds_when_far_behind_and_where_contexts_repeat(scheme, ratio):
    model, prompts = tiny_model("llama", vocab_size=14, initializer_range=0.3), torch.randint(3, 14, (20, 6))
    new = generate(model, prompts, watermarking_config=Watermark(KEY, scheme, 1, near_ties=ratio, grace_tokens=0))
    assert ratio - 1e-4 < ratios(model, prompts, new).min() < ratio + 0.1


@both_ways
@pytest.mark.parametrize("grace", [1, 20, 49])
def test_the_grace_is_exactly_what_a_greedy_call_asked_for(llama, way, grace):
    prompts = torch.randint(10, 500, (8, 5))
    differs = generate(llama, prompts, **way(Watermark(KEY, grace_tokens=grace))) != generate(llama, prompts)
    assert not differs[:, :grace].any() and differs[:, grace : grace + 4].any()


@pytest.mark.parametrize("sampling", COLD.values(), ids=COLD)
@pytest.mark.parametrize("extra", [{}, {"output_scores": True, "return_dict_in_generate": True}], ids=["", "scores"])
def test_the_grace_of_a_cold_sample_has_the_tokens_of_the_unbiased_mark(llama, tied, sampling, extra):
    def new_tokens(watermark):
        torch.manual_seed(0)
        output = llama.generate(PROMPT.expand(6, -1), **LENGTH, **sampling, **extra, watermarking_config=watermark)
        return (output.sequences if extra else output)[:, 8:]

    differs = new_tokens(tied) != new_tokens(Watermark(KEY, tied.scheme, variety=0.5))
    assert not differs[:, :GRACE].any() and differs.any()


@pytest.mark.parametrize("near_ties", [None, RATIO])
def test_a_cold_sample_that_is_not_steered_keeps_every_tokens_probability(near_ties):
    # With no layers, the logits depend on the last token alone, while the contexts differ.
    model = tiny_model("llama", num_hidden_layers=0)
    prompts = torch.cat([torch.randint(10, 500, (1500, 3)), torch.full((1500, 1), 7)], dim=1)
    top, tokens = model(prompts[:1]).logits[0, -1].detach().double().topk(4)
    options = {"do_sample": True, "temperature": 0.3, "top_k": 4, "max_new_tokens": 1, "use_cache": False}
    new = generate(model, prompts, **options, watermarking_config=Watermark(KEY, near_ties=near_ties))
    assert stats.chisquare((new == tokens).sum(0), 1500 * (top / 0.3).softmax(-1)).pvalue > 0.001


def test_it_steers_less_when_it_is_ahead_and_every_stretch_is_found(llama, tied):
    prompts = torch.randint(10, 500, (4, 5))
    new = generate(llama, prompts, max_new_tokens=500, watermarking_config=Watermark(KEY, tied.scheme))
    assert all(is_marked(tied, new[:, start : start + 200]) for start in range(0, 301, 20))
    # The first stretch has a grace to make up for, and a short answer has less room.
    hurried = generate(llama, prompts, max_new_tokens=60, watermarking_config=Watermark(KEY, tied.scheme))
    cost, hurried_cost = (-ratios(llama, prompts, ids)[:, 32:].log().mean() for ids in (new, hurried))
    assert 0 < 3 * cost < hurried_cost


def test_with_no_grace_many_short_calls_add_up_to_marked_text(llama, tied):
    def in_pieces(watermark, size):
        ids = PROMPT
        while ids.shape[1] < 68:
            ids = llama.generate(ids, max_new_tokens=size, watermarking_config=watermark)
        return ids[:, 8:]

    assert all(is_marked(tied, in_pieces(Watermark(KEY, tied.scheme, grace_tokens=0), size)) for size in (1, 12))
    with pytest.warns(UserWarning, match="ends within its first 32 tokens.*UNMARKED") as caught:
        assert in_pieces(Watermark(KEY, tied.scheme), 12).equal(generate(llama, max_new_tokens=60))
    assert len(caught) == 1


def only_likely(tokens):
    """A processor under which these tokens are nearly equal, and all others have no real chance."""

    def processor(ids, scores):
        return scores / 100 - 20 * ~torch.isin(torch.arange(500), torch.tensor(tokens))

    return processor


@pytest.mark.parametrize("beams", [1, 3])
def test_a_choice_among_ten_digits_is_left_alone_and_one_among_twelve_words_is_not(llama, tied, beams):
    for count in (10, 12):
        options = {"logits_processor": [only_likely(range(20, 20 + count))], "num_beams": beams}
        assert generate(llama, **options, watermarking_config=tied).equal(generate(llama, **options)) == (count == 10)


def test_the_mark_neither_ends_nor_prolongs_an_answer(llama, tied):
    prompts, ends = torch.randint(40, 500, (40, 5)), list(range(3, 23))
    new = generate(llama, prompts, eos_token_id=ends, watermarking_config=tied)
    is_end = torch.isin(new, torch.tensor(ends))
    is_written = is_end.cumsum(1) - is_end.long() == 0
    best = llama(torch.cat([prompts, new], 1)).logits[:, 4:-1].argmax(-1)
    assert (is_end == torch.isin(best, torch.tensor(ends)))[is_written].all() and is_end[:, GRACE:].any(1).sum() > 10
    assert (new != best)[is_written].sum() > 100


def test_a_loop_is_left(tied):
    def loops(ids, scores):
        """After the prompt's own run of ids, the next of them is clearly best, but many others will do."""
        return scores / 10 + 2.5 * (torch.arange(500) == 5 + (ids[:, -1:] - 4) % 5) * (ids[:, -1:] < 10)

    model, options = tiny_model("llama", eos_token_id=500), {"logits_processor": [loops], "max_new_tokens": 200}
    assert generate(model, **options).max() < 10
    assert is_marked(tied, generate(model, **options, watermarking_config=tied))


def test_a_decoding_step_is_paced_like_generate(llama, tied):
    ends = list(range(3, 6))
    for sampling in ({"temperature": 0.0}, {"temperature": 0.2, "top_k": 2}):
        call = {"do_sample": True, **sampling} if sampling["temperature"] else {}
        expected = generate(llama, **call, eos_token_id=ends, watermarking_config=tied)
        torch.manual_seed(0)
        step, ids = DecodingStep(tied, torch.tensor([8]), **sampling, max_new_tokens=50, eos_token_id=ends), PROMPT
        for _ in expected[0]:
            ids = torch.cat([ids, step(llama(ids).logits[:, -1], ids, torch.tensor(ids.shape[1]))[:, None]], 1)
        assert ids[:, 8:].equal(expected) and expected.shape[1] > 2 * GRACE


@both_ways
def test_penalties_and_bans_apply_first(llama, tied, way):
    banned = llama(PROMPT).logits[0, -1].topk(100).indices
    options = {"bad_words_ids": banned[:, None].tolist(), "repetition_penalty": 3.0}
    new = generate(llama, **COOL, **options, **way(tied))
    ids = torch.cat([PROMPT, new], 1)
    logits = llama(ids).logits[0].detach().index_fill(1, banned, -torch.inf)
    for end in range(PROMPT.shape[1], ids.shape[1]):
        scores = RepetitionPenaltyLogitsProcessor(3.0)(ids[:, :end], logits[None, end - 1])[0]
        assert scores[ids[0, end]] >= scores.max() + math.log(RATIO) - 1e-4


@both_ways
@pytest.mark.parametrize("sampling", [{"temperature": 0.5}, {"temperature": 0.7, "top_p": 0.8}, {"top_k": 3}], ids=str)
def test_a_warm_call_gives_the_tokens_that_it_gave_without(llama, tied, way, sampling):
    with_ties, without = (
        generate(llama, do_sample=True, **sampling, **way(w)) for w in (tied, Watermark(KEY, tied.scheme))
    )
    assert with_ties.equal(without)


def test_cold_below_moves_the_threshold(llama):
    def text(temperature, **settings):
        return generate(llama, do_sample=True, temperature=temperature, watermarking_config=Watermark(KEY, **settings))

    assert not text(0.7, **PACING, cold_below=0.8).equal(text(0.7)) and text(0.7, **PACING).equal(text(0.7))
    assert text(0.2, **PACING, cold_below=0).equal(text(0.2))


@both_ways
@pytest.mark.parametrize("sampling", COLD.values(), ids=COLD)
def test_a_cold_sample_without_near_ties_says_once_what_to_switch_on(llama, way, sampling):
    watermark = Watermark(KEY)
    with pytest.warns(UserWarning, match=r"seldom be found.*near_ties=0\.02") as caught:
        for _ in range(2):
            generate(llama, **sampling, **way(watermark))
    assert len(caught) == 1


def test_a_ratio_that_leaves_pacing_too_little_is_warned_of_once(llama):
    watermark = Watermark(KEY, near_ties=0.3)
    with pytest.warns(UserWarning, match=r"near_ties=0\.3.*We recommend 0\.02") as caught:
        for _ in range(2):
            generate(llama, watermarking_config=watermark)
    assert len(caught) == 1


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.full
def test_a_greedy_request_gives_one_text_under_one_key(llama, kind):
    watermark = Watermark(**kind, **PACING)
    texts = [
        generate(llama, seed=n, **sampling, watermarking_config=watermark) for n, sampling in enumerate(GREEDY.values())
    ]
    padded = torch.cat([torch.arange(10, 21)[None], torch.nn.functional.pad(PROMPT, (3, 0))])
    texts.append(generate(llama, padded, attention_mask=padded > 0, watermarking_config=watermark)[1:])
    texts.append(generate(llama, logits_processor=[WatermarkProcessor(watermark), TopKLogitsWarper(1)], do_sample=True))
    with watermark.attach(llama):
        texts.append(generate(llama, do_sample=True, temperature=0.0))
    assert len(torch.cat(texts).unique(dim=0)) == 1
    other_key = Watermark(**kind | {"key": KEY + "2" if "format" not in kind else "123"}, **PACING)
    assert not generate(llama, watermarking_config=other_key).equal(texts[0]) and is_marked(watermark, texts[0])


def test_samples_at_a_low_temperature_differ(llama, tied):
    texts = generate(llama, do_sample=True, temperature=0.2, num_return_sequences=8, watermarking_config=tied)
    assert len(texts.unique(dim=0)) == 8


@both_ways
@pytest.mark.parametrize(
    "sampling", [GREEDY["no sampling"], GREEDY["top-k 1"], COOL], ids=["greedy", "top-k 1", "cool"]
)
@pytest.mark.full
def test_drafting_changes_no_token_and_a_perfect_draft_is_accepted(tied, way, sampling):
    target, perfect, poor = (tiny_model("llama", seed, eos_token_id=500) for seed in (0, 0, 1))
    perfect.generation_config.update(num_assistant_tokens=9, assistant_confidence_threshold=0)
    expected, passes = generate(target, **sampling, **way(tied)), []
    assert generate(target, **sampling, **way(tied), assistant_model=poor).equal(expected)
    assert generate(target, **sampling, **way(tied), prompt_lookup_num_tokens=3).equal(expected)
    target.register_forward_hook(lambda *_: passes.append(1))
    assert generate(target, **sampling, **way(tied), assistant_model=perfect).equal(expected)
    assert len(passes) == 5


def test_the_scores_are_the_models(llama, tied):
    output = llama.generate(
        PROMPT, **LENGTH, **COOL, watermarking_config=tied, output_scores=True, return_dict_in_generate=True
    )
    assert torch.allclose(torch.stack(output.scores, 1), llama(output.sequences).logits[:, 7:-1], atol=1e-3)


def test_rows_without_near_ties_keep_the_calls_settings(llama, tied):
    plain, prompts = Watermark(KEY, tied.scheme), PROMPT.expand(3, -1)
    mixed, without, alone = (
        generate(llama, prompts, **COOL, logits_processor=[WatermarkProcessor(marks)])
        for marks in ([tied, plain, None], [plain, plain, None], [tied] * 3)
    )
    assert mixed[1:].equal(without[1:]) and mixed[0].equal(alone[0]) and not mixed[0].equal(without[0])


def test_raise_and_unmarked_keep_their_meaning_and_cool_calls_are_paced(llama, tied):
    plain, cool = generate(llama), generate(llama, **COOL, watermarking_config=tied)
    for sampling in GREEDY.values():
        with tied.attach(llama, greedy="raise"), pytest.raises(ValueError, match="greedy='raise'"):
            generate(llama, **sampling)
        watermark = Watermark(KEY, tied.scheme, near_ties=RATIO)
        with watermark.attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
            assert generate(llama, **sampling).equal(plain)
    for policy in ("sample", "raise", "unmarked"):
        with tied.attach(llama, greedy=policy):
            assert generate(llama, **COOL).equal(cool)


def test_a_calls_own_watermark_decides_on_near_ties(llama, tied):
    expected = generate(llama, watermarking_config=tied)
    with Watermark(KEY + "2").attach(llama):
        assert generate(llama, **GREEDY["top-k 1"], watermarking_config=tied).equal(expected)


@pytest.mark.parametrize(("value", "cause"), [(torch.nan, "NaN"), (torch.inf, "NaN"), (-torch.inf, "no allowed token")])
def test_faulty_logits_are_reported(llama, tied, value, cause):
    with pytest.raises(ValueError, match=cause):
        generate(llama, logits_processor=[lambda _, scores: torch.full_like(scores, value)], watermarking_config=tied)


def managed(model, config, requests, **settings):
    """Requests that wait before the start are batched in the same way every time."""
    manager = model.init_continuous_batching(GenerationConfig(**LENGTH, **config), **small_batches(seed=0, **settings))
    for number, options in enumerate(requests):
        manager.add_request(PROMPT[0].tolist(), str(number), **options)
    manager.start()
    try:
        results = sorted((manager.get_result(timeout=60) for _ in requests), key=lambda result: result.request_id)
    finally:
        manager.stop()
    return [result.error or torch.tensor([result.generated_tokens]) for result in results]


@pytest.mark.parametrize("sampling", GREEDY.values(), ids=GREEDY)
def test_a_greedy_batch_gives_the_tokens_of_generate_also_after_preemption(llama, tied, sampling):
    texts = managed(llama, sampling | {"watermarking_config": tied}, [{}] * 3, num_blocks=8, safety_margin=0.0)
    assert torch.cat(texts).equal(generate(llama, watermarking_config=tied).expand(3, -1))


def test_cold_and_warm_requests_share_a_batch(llama, tied):
    config = {"do_sample": True, "temperature": 0.9, "top_k": 40, "top_p": 0.99, "suppress_tokens": list(range(200))}
    requests = [{}, {"top_k": 1}, {"temperature": 0.0}, {"temperature": 0.2, "top_k": 2}, {"temperature": 0.6}]
    warm, greedy, at_0, cool, mild = managed(
        llama, config | {"watermarking_config": tied}, requests, per_request_processors=True
    )
    config["watermarking_config"] = Watermark(KEY, tied.scheme)
    without = managed(
        llama,
        config,
        [{}, {}, {}, {"watermarking_config": tied, **requests[3]}, requests[4]],
        per_request_processors=True,
    )
    assert warm.equal(without[0]) and mild.equal(without[4]) and cool.equal(without[3])
    assert greedy.equal(at_0) and greedy.equal(
        generate(llama, watermarking_config=tied, suppress_tokens=list(range(200)))
    )
    assert is_marked(tied, cool) and cool.min() >= 200
    assert RATIO - 1e-4 < ratios(llama, PROMPT, cool, 200).min() < 0.6


def test_a_greedy_request_in_a_warm_batch_follows_the_policy(llama):
    config, plain = {"do_sample": True, "temperature": 0.9, "top_k": 40}, generate(llama)

    def answers(**own):
        return managed(llama, config | own, [{}, {"top_k": 1}, {"temperature": 0.0}], per_request_processors=True)

    with Watermark(KEY).attach(llama, greedy="raise"):
        warm, *refused = answers()
    assert is_marked(Watermark(KEY), warm) and all("greedy='raise'" in error for error in refused)
    paced = generate(llama, watermarking_config=Watermark(KEY)).expand(2, -1)
    with Watermark(KEY).attach(llama):
        assert torch.cat(answers()[1:]).equal(paced) and not paced[:1].equal(plain)
    with Watermark(KEY, near_ties=RATIO).attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
        assert torch.cat(answers()[1:]).equal(plain.expand(2, -1))
    assert torch.cat(answers(watermarking_config=Watermark(KEY))[1:]).equal(paced)


def test_a_request_in_a_batch_has_its_own_end_tokens_and_too_many_stop_it_alone(llama, tied):
    ends = list(range(3, 23))
    requests = [{"eos_token_id": ends}, {"eos_token_id": list(range(3, 40))}, {}]
    ended, error, whole = managed(llama, {"watermarking_config": tied}, requests)
    assert ended.equal(generate(llama, eos_token_id=ends, watermarking_config=tied))
    assert "could not choose" in error and whole.equal(generate(llama, watermarking_config=tied))


def test_the_settings_are_stored_and_change_no_detection(tied, tokenizer, tmp_path):
    plain = Watermark(KEY, tied.scheme)
    assert (plain.near_ties, plain.cold_below, plain.grace_tokens, tied.near_ties) == (None, 0.5, 32, RATIO)
    assert tied.to_dict() == plain.to_dict() | PACING
    assert pickle.loads(pickle.dumps(tied)) == tied != plain
    detectors = [Detector(watermark, tokenizer) for watermark in (tied, plain)]
    assert group_of(detectors[0]).settings.identity() == group_of(detectors[1]).settings.identity()
    with pytest.raises(ValueError, match="same key and settings"):
        Keyring(dict(zip("ab", detectors, strict=True)))
    detectors[0].save_pretrained(tmp_path)
    assert "changes what the model writes" in (tmp_path / "README.md").read_text()
    assert Detector.from_pretrained(tmp_path).watermark == pickle.loads(pickle.dumps(detectors[0])).watermark == tied
    assert Detector.from_pretrained(tmp_path, near_ties=None, grace_tokens=32).watermark == plain


@pytest.mark.full
def test_the_command_takes_the_flag_the_variable_or_a_saved_detectors(cli, model_folder, monkeypatch):
    def write(*options):
        return cli("generate", "Hello", "--model", model_folder, "--temperature", 0, "--max-new-tokens", 60, *options)

    text = write("--near-ties", 0.5, "--grace-tokens", 0)[1]
    assert text != write()[1] != write("--grace-tokens", 60)[1]
    Path("a.txt").write_text(text)
    assert parse_jsonl(cli("detect", "--tokenizer", model_folder, "a.txt", "--json")[1])[0]["is_watermarked"]
    cli("save", "saved", "--tokenizer", model_folder, "--near-ties", 0.5, "--grace-tokens", 0)
    assert write("--detector", "saved")[1] == text != write("--detector", "saved", "--grace-tokens", 9)[1]
    monkeypatch.setenv("HF_WATERMARK_NEAR_TIES", "0.5")
    monkeypatch.setenv("HF_WATERMARK_GRACE_TOKENS", "0")
    assert write()[1] == text
    monkeypatch.setenv("HF_WATERMARK_GRACE_TOKENS", "1.5")
    assert write()[0] == 2 and "HF_WATERMARK_GRACE_TOKENS must be a whole number" in write()[2]
    monkeypatch.setenv("HF_WATERMARK_NEAR_TIES", KEY)
    assert write()[0] == 2 and "HF_WATERMARK_NEAR_TIES must be" in write()[2]


@pytest.mark.full
def test_evaluate_measures_pacing_and_takes_temperature_0(cli, tmp_path):
    model_folder = save_wordy_model(tmp_path / "model")

    def found(temperature, *options):
        sizes = ["--texts", 2, "--max-new-tokens", 60, "--keys", 1, "--context-width", 4, "--cache-dir", "cache"]
        status, _, err = cli("evaluate", "--model", model_folder, "--temperature", temperature, *sizes, *options)
        assert status == 0, err
        results = json.loads(Path("evaluation/evaluation.json").read_text())
        assert results["settings"]["temperature"] == temperature
        assert ("are paced" in Path("evaluation/evaluation.html").read_text()) == ("near_ties" in results["settings"])
        return results["study"]["found"]["all"]["share"]

    assert found(0) == 1 and found(0, "--grace-tokens", 60, "--overwrite", "--no-peers") == 0
    assert found(0.02, "--overwrite", "--no-peers") == 0
    assert found(0.02, "--near-ties", 0.05, "--overwrite", "--no-peers") == 1
    assert (
        "--grace-tokens has no effect" in cli("evaluate", "--model", model_folder, "--grace-tokens", 0, "-o", "new")[2]
    )


def test_text_of_the_earlier_near_ties_is_still_found(llama, tied):
    """They sampled at temperature 1 among the tokens with at least 0.3 of the best one's probability."""
    unpaced = Watermark(KEY, tied.scheme, cold_below=0)
    assert is_marked(tied, generate(llama, do_sample=True, top_k=0, min_p=0.3, watermarking_config=unpaced))
