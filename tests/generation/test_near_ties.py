"""Cold requests are sampled among near-ties, and warm ones as if there were none."""

import json
import math
import pickle
from pathlib import Path

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from transformers import GenerationConfig, RepetitionPenaltyLogitsProcessor, TopKLogitsWarper

from hf_watermark import Detector, Keyring, Watermark, WatermarkProcessor
from hf_watermark.detection.key_set import group_of
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens
from hf_watermark.generation.truncation import Truncation
from tests.helpers import KEY, KINDS, SCHEMES, WAYS, is_marked, only_ties, parse_jsonl, small_batches, tiny_model

RATIO = 0.3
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
both_ways = pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
pytestmark = pytest.mark.filterwarnings("error:(This call (is|has|does)|Each of this call)")


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=500)


@pytest.fixture(params=SCHEMES)
def tied(request):
    return Watermark(KEY, request.param, near_ties=RATIO)


def generate(model, prompt=PROMPT, seed=0, **options):
    torch.manual_seed(seed)
    return model.generate(prompt, **LENGTH | options)[:, prompt.shape[1] :]


def ratios(model, prompt, new, first_allowed=0):
    """Each new token's probability over the best one's, from one pass of the model."""
    logits = model(torch.cat([prompt, new], 1)).logits[:, prompt.shape[1] - 1 : -1]
    return (logits.gather(2, new[..., None])[..., 0] - logits[..., first_allowed:].amax(-1)).exp()


@settings(max_examples=40)
@given(
    kind=st.sampled_from(list(KINDS)),
    size=st.sampled_from([1, 50, 1024, 5000]),
    spread=st.sampled_from([0, 1, 4, 300]),
    row_ratios=st.lists(st.sampled_from([0.0, 0.01, 0.3, 0.99]), min_size=1, max_size=3),
    dtype=st.sampled_from([torch.bfloat16, torch.float32, torch.float64]),
    seed=st.integers(0, 1000),
)
def test_the_step_is_the_plain_decoder_on_the_ties(kind, size, spread, row_ratios, dtype, seed):
    torch.manual_seed(seed)
    mark, near_ties = mark_of(Watermark(**KINDS[kind])), torch.tensor(row_ratios, dtype=torch.float64)[:, None]
    logits = (spread * torch.randn(len(near_ties), size)).to(dtype)
    seeds = Contexts(mark, torch.randint(999, (len(logits), 4))).hashed()
    shifted = only_ties(logits, near_ties) - logits.amax(-1, keepdim=True)
    expected = mark.scheme.decode(shifted, torch.arange(size), seeds.noise(mark.scheme, mark.key))
    assert choose_tokens(mark.options, logits, seeds, Truncation(min_p=near_ties)).tokens.equal(expected)
    with pytest.MonkeyPatch.context() as patch:  # An accelerator's path.
        patch.setattr(torch.Tensor, "is_cpu", False)
        assert choose_tokens(mark.options, logits, seeds, Truncation(min_p=near_ties)).tokens.equal(expected)


@both_ways
@pytest.mark.parametrize("sampling", [*GREEDY.values(), COOL], ids=[*GREEDY, "cool"])
def test_a_cold_call_is_found_and_keeps_to_the_ties(llama, tied, way, sampling):
    new = generate(llama, **sampling, **way(tied))
    assert is_marked(Watermark(KEY, tied.scheme), new)
    assert RATIO - 1e-4 < ratios(llama, PROMPT, new).min() < 0.6


@pytest.mark.parametrize("sampling", [GREEDY["no sampling"], COOL], ids=["greedy", "cool"])
def test_the_guarantee_holds_where_contexts_repeat(tied, sampling):
    model, prompts = tiny_model("llama", vocab_size=4, initializer_range=0.15), torch.randint(1, 4, (20, 6))
    new = generate(model, prompts, **sampling, watermarking_config=tied)
    assert RATIO - 1e-4 < ratios(model, prompts, new).min() < 0.4


@both_ways
@pytest.mark.parametrize("sampling", [GREEDY["top-k 1"], COOL], ids=["greedy", "cool"])
@pytest.mark.parametrize("warmup", [0, 4])
@pytest.mark.filterwarnings("ignore:This call writes at most")
def test_the_first_token_follows_the_model_at_temperature_1_among_the_ties(tied, way, sampling, warmup):
    # With no layers, the logits depend on the last token alone, while the contexts differ.
    model = tiny_model("llama", num_hidden_layers=0)
    prompts = torch.cat([torch.randint(10, 500, (1500, 3)), torch.full((1500, 1), 7)], dim=1)
    chances = only_ties(model(prompts[:1]).logits[0, -1].detach(), RATIO).softmax(-1)
    mark = way(Watermark(KEY, tied.scheme, warmup_tokens=warmup, near_ties=RATIO))
    counts = generate(model, prompts, **sampling, **mark, max_new_tokens=1, use_cache=False)[:, 0].bincount(
        minlength=500
    )
    assert (chances > 0).sum() > 2 and counts[chances == 0].sum() == 0
    assert stats.chisquare(counts[chances > 0], 1500 * chances[chances > 0]).pvalue > 0.001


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
@pytest.mark.parametrize("sampling", [{"temperature": 0.5}, {"temperature": 0.8, "top_p": 0.7}, {"top_k": 2}], ids=str)
def test_a_warm_call_gives_the_tokens_that_it_gave_without(llama, tied, way, sampling):
    with_ties, without = (
        generate(llama, do_sample=True, **sampling, **way(w)) for w in (tied, Watermark(KEY, tied.scheme))
    )
    assert with_ties.equal(without)


def test_cold_below_moves_the_threshold(llama):
    def text(temperature, **settings):
        return generate(llama, do_sample=True, temperature=temperature, watermarking_config=Watermark(KEY, **settings))

    assert text(0.7, near_ties=RATIO, cold_below=0.8).equal(text(0.2, near_ties=RATIO))
    assert text(0.2, near_ties=RATIO, cold_below=0).equal(text(0.2))


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.full
def test_a_greedy_request_gives_one_text_under_one_key(llama, kind):
    watermark = Watermark(**kind, near_ties=RATIO)
    texts = [
        generate(llama, seed=n, **sampling, watermarking_config=watermark) for n, sampling in enumerate(GREEDY.values())
    ]
    padded = torch.cat([torch.arange(10, 21)[None], torch.nn.functional.pad(PROMPT, (3, 0))])
    texts.append(generate(llama, padded, attention_mask=padded > 0, watermarking_config=watermark)[1:])
    texts.append(generate(llama, logits_processor=[WatermarkProcessor(watermark), TopKLogitsWarper(1)], do_sample=True))
    with watermark.attach(llama):
        texts.append(generate(llama, do_sample=True, temperature=0.0))
    assert len(torch.cat(texts).unique(dim=0)) == 1
    other_key = Watermark(**kind | {"key": KEY + "2" if "format" not in kind else "123"}, near_ties=RATIO)
    assert not generate(llama, watermarking_config=other_key)[:, :4].equal(texts[0][:, :4])


def test_samples_at_a_low_temperature_differ(llama, tied):
    assert len(generate(llama, **COOL, num_return_sequences=8, watermarking_config=tied).unique(dim=0)) == 8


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


def test_raise_and_unmarked_keep_their_meaning_and_cool_calls_get_near_ties(llama, tied):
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
    with Watermark(KEY).attach(llama), pytest.warns(UserWarning, match="sampled at temperature 1"):
        assert is_marked(Watermark(KEY), torch.cat(answers()))
    with Watermark(KEY, near_ties=RATIO).attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
        assert torch.cat(answers()[1:]).equal(plain.expand(2, -1))
    with pytest.warns(UserWarning, match="sampled at temperature 1"):
        assert is_marked(Watermark(KEY), torch.cat(answers(watermarking_config=Watermark(KEY))))


def test_the_settings_are_stored_and_change_no_detection(tied, tokenizer, tmp_path):
    plain = Watermark(KEY, tied.scheme)
    assert (plain.near_ties, plain.cold_below, tied.near_ties) == (None, 0.5, RATIO)
    assert tied.to_dict() == plain.to_dict() | {"near_ties": RATIO, "cold_below": 0.5}
    assert pickle.loads(pickle.dumps(tied)) == tied != plain
    detectors = [Detector(watermark, tokenizer) for watermark in (tied, plain)]
    assert group_of(detectors[0]).settings.identity() == group_of(detectors[1]).settings.identity()
    with pytest.raises(ValueError, match="same key and settings"):
        Keyring(dict(zip("ab", detectors, strict=True)))
    detectors[0].save_pretrained(tmp_path)
    assert "changes what the model writes" in (tmp_path / "README.md").read_text()
    assert Detector.from_pretrained(tmp_path).watermark == pickle.loads(pickle.dumps(detectors[0])).watermark == tied
    assert Detector.from_pretrained(tmp_path, near_ties=None).watermark == plain


@pytest.mark.full
def test_the_command_takes_the_flag_the_variable_or_a_saved_detectors(cli, model_folder, monkeypatch):
    def write(*options):
        return cli("generate", "Hello", "--model", model_folder, "--temperature", 0, "--max-new-tokens", 60, *options)

    status, _, err = write("--cold-below", 0.3)
    assert status == 2 and "--near-ties" in err and "--cold-below has no effect" in err
    status, text, _ = write("--near-ties", 0.05)
    Path("a.txt").write_text(text)
    assert parse_jsonl(cli("detect", "--tokenizer", model_folder, "a.txt", "--json")[1])[0]["is_watermarked"]
    cli("save", "saved", "--tokenizer", model_folder, "--near-ties", 0.05)
    assert write("--detector", "saved")[1] == text != write("--detector", "saved", "--near-ties", 0.5)[1]
    monkeypatch.setenv("HF_WATERMARK_NEAR_TIES", "0.05")
    assert write()[1] == text
    monkeypatch.setenv("HF_WATERMARK_NEAR_TIES", KEY)
    assert write()[0] == 2 and "HF_WATERMARK_NEAR_TIES must be" in write()[2]


@pytest.mark.full
def test_evaluate_measures_near_ties(cli, model_folder):
    sizes = [
        "--texts",
        2,
        "--max-new-tokens",
        40,
        "--keys",
        1,
        "--context-width",
        4,
        "--no-peers",
        "--cache-dir",
        "cache",
    ]
    found = []
    for options in ([], ["--near-ties", 0.05]):
        assert cli("evaluate", "--model", model_folder, "--temperature", 0.02, *sizes, *options, "--overwrite")[0] == 0
        found.append(json.loads(Path("evaluation/evaluation.json").read_text())["study"]["found"]["all"]["share"])
    assert "<code>near-ties</code>" in Path("evaluation/evaluation.html").read_text()
    assert found == [0, 1] and "change what the model writes" in Path("evaluation/evaluation.html").read_text()
