"""Beam search is paced."""

import math

import pytest
import torch
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from hf_watermark import Detector, GumbelMaxSampler, Watermark, WatermarkProcessor
from hf_watermark.generation import placement
from tests import pacing_reference
from tests.helpers import KEY, KINDS, WAYS, is_marked, tiny_model

RATIO = 0.05
PACING = {"near_ties": RATIO, "grace_tokens": 0}
TIED = Watermark(KEY, **PACING)
PROMPT = torch.tensor([[5, 6, 7, 8, 9]])
BEAMS = {"num_beams": 3, "max_new_tokens": 40, "eos_token_id": 500}
WITH_SCORES = {"output_scores": True, "return_dict_in_generate": True}
pytestmark = pytest.mark.filterwarnings("error:This call")


@pytest.fixture(scope="module")
def llama():
    return tiny_model("llama", eos_token_id=500)


def log_probabilities(model, ids):
    return model(ids).logits[:, PROMPT.shape[1] - 1 : -1].detach().log_softmax(-1)


@pytest.mark.parametrize("kind", KINDS.values(), ids=KINDS)
@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_every_text_is_found_by_a_plain_detector_and_keeps_to_the_ties(llama, kind, way):
    ids = llama.generate(PROMPT, **BEAMS, num_return_sequences=2, **way(Watermark(**kind, **PACING)))
    assert is_marked(Watermark(**kind), ids[:, 5:]) and not ids[0].equal(ids[1])
    steps = log_probabilities(llama, ids)
    assert (steps.gather(2, ids[:, 5:, None])[..., 0] - steps.amax(-1)).min() > math.log(RATIO) - 1e-4


def test_the_texts_are_those_of_a_plain_search_with_the_bonus(llama):
    sampler, kept = GumbelMaxSampler(KEY), [(0.0, PROMPT[0].tolist())]
    for _ in range(12):
        extended = []
        for total, ids in kept:
            step = llama(torch.tensor([ids])).logits[0, -1].detach().double().log_softmax(-1)
            ties = (step >= step.max() + math.log(0.6)).nonzero()[:, 0]
            pivots = sampler.pivot(ties, torch.tensor(ids).expand(len(ties), -1)).tolist()
            evidence = torch.tensor([pacing_reference.evidence("gumbel", pivot) for pivot in pivots])
            gains = step[ties] + pacing_reference.weight("gumbel", 4, ids[5:], 0, 12) * evidence
            extended += [
                (total + gain, [*ids, token]) for gain, token in zip(gains.tolist(), ties.tolist(), strict=True)
            ]
        kept = sorted(extended, reverse=True)[:3]
    watermark = Watermark(KEY, warmup_tokens=0, near_ties=0.6, grace_tokens=0)
    found = llama.generate(
        PROMPT, **BEAMS | {"max_new_tokens": 12}, num_return_sequences=3, watermarking_config=watermark
    )
    assert sorted(found.tolist()) == sorted(ids for _, ids in kept)


@pytest.mark.parametrize("length_penalty", [0.0, 2.0])
def test_the_scores_are_the_models_own_and_in_order(length_penalty):
    model = tiny_model("llama", vocab_size=12, initializer_range=0.1)
    options = BEAMS | {"eos_token_id": [2, 3], "length_penalty": length_penalty, "num_return_sequences": 3}
    prompts = torch.randint(4, 12, (8, 5))
    output = model.generate(prompts, **options, **WITH_SCORES, watermarking_config=TIED)
    new, lengths = output.sequences[:, 5:], (output.beam_indices >= 0).sum(-1)
    own = log_probabilities(model, output.sequences).gather(2, new[..., None])[..., 0] * (output.beam_indices >= 0)
    assert len(lengths.unique()) > 1
    assert torch.allclose(output.sequences_scores, own.sum(-1) / lengths**length_penalty, atol=1e-3)
    assert output.sequences_scores.view(8, 3).diff().max() <= 0
    transitions = model.compute_transition_scores(output.sequences, output.scores, output.beam_indices)
    assert torch.allclose(transitions, own, atol=1e-3)
    assert torch.stack(output.scores).logsumexp(-1).abs().max() < 1e-3


def test_a_prompt_gives_one_text_whatever_its_batch_and_sampled_beams_differ(llama):
    padded = torch.tensor([[9, 8, 7, 6, 5, 4, 3], [0, 0, 5, 6, 7, 8, 9]])
    in_batch = llama.generate(padded, attention_mask=padded > 0, **BEAMS, watermarking_config=TIED)
    assert in_batch[1:, 2:].equal(llama.generate(PROMPT, **BEAMS, watermarking_config=TIED))
    sampled = llama.generate(PROMPT.expand(4, -1), **BEAMS, do_sample=True, top_k=2, watermarking_config=TIED)
    assert len(sampled.unique(dim=0)) == 4 and is_marked(TIED, sampled[:, 5:])


def test_each_prompt_has_its_own_key_or_none(llama):
    other = Watermark(KEY + "2", "inverse", grace_tokens=5)
    found = llama.generate(PROMPT.expand(3, -1), **BEAMS, logits_processor=[WatermarkProcessor([TIED, None, other])])
    assert found.equal(torch.cat([llama.generate(PROMPT, **BEAMS, watermarking_config=w) for w in (TIED, None, other)]))
    with pytest.raises(ValueError, match="Beam search"):
        llama.generate(
            PROMPT.expand(2, -1), **BEAMS, do_sample=True, logits_processor=[WatermarkProcessor([TIED, other])]
        )


@pytest.mark.parametrize("early_stopping", [False, True])
def test_with_no_ties_the_best_text_is_the_greedy_one_and_the_others_are_real(llama, early_stopping):
    def one_clear_text(ids, scores):
        return scores - 30 * (torch.arange(500) != (2 if ids.shape[1] >= 8 else ids.shape[1] + 10))

    options = BEAMS | {"eos_token_id": 2, "early_stopping": early_stopping, "logits_processor": [one_clear_text]}
    assert llama.generate(PROMPT, **options, watermarking_config=TIED)[:, 5:].tolist() == [[15, 16, 17, 2]]
    several = llama.generate(PROMPT, **options, num_return_sequences=3, watermarking_config=TIED)[:, 5:]
    assert several[0].tolist() == [15, 16, 17, 2] and len(several.unique(dim=0)) == 3 and (several[:, :3] > 2).all()


def test_attached_beams_are_marked_refused_or_unmarked_as_greedy_calls_are(llama):
    plain, marked = (llama.generate(PROMPT, **BEAMS, watermarking_config=w) for w in (None, TIED))
    with TIED.attach(llama):
        assert llama.generate(PROMPT, **BEAMS, num_return_sequences=3)[:1].equal(marked)
    with TIED.attach(llama, greedy="raise"), pytest.raises(ValueError, match="greedy='raise'"):
        llama.generate(PROMPT, **BEAMS)
    with Watermark(KEY, near_ties=RATIO).attach(llama, greedy="unmarked"), pytest.warns(UserWarning, match="UNMARKED"):
        assert llama.generate(PROMPT, **BEAMS).equal(plain)


def test_the_advice_without_near_ties_works_when_followed():
    model, watermark = tiny_model("llama"), Watermark(KEY)
    model.generation_config.update(**BEAMS, do_sample=True)
    watermark.attach(model, greedy="raise")
    with pytest.raises(ValueError, match=r"num_beams=1.*near_ties=0\.02"):
        model.generate(PROMPT)
    assert is_marked(watermark, model.generate(PROMPT, num_beams=1, do_sample=True))


@pytest.mark.parametrize("sampling", [{}, {"do_sample": True, "temperature": 0.7, "top_k": 9}], ids=str)
def test_an_answer_within_the_grace_is_that_of_plain_beam_search(llama, sampling):
    def search(**options):
        torch.manual_seed(0)
        return llama.generate(PROMPT.expand(2, -1), **BEAMS, **sampling, num_return_sequences=3, **options)

    with pytest.MonkeyPatch.context() as patch:  # The nonce would take a number from the generator.
        patch.setattr(placement, "fresh_nonce", lambda _: 0)
        assert search(watermarking_config=Watermark(KEY, near_ties=RATIO, grace_tokens=40)).equal(search())


def test_beams_are_paced_by_default(llama):
    ids = llama.generate(PROMPT, **BEAMS | {"max_new_tokens": 90}, watermarking_config=Watermark(KEY))
    assert is_marked(TIED, ids[:, 5:])


def test_nan_is_reported(llama):
    with pytest.raises(ValueError, match="NaN"):
        llama.generate(PROMPT, **BEAMS, logits_processor=[lambda _, x: x * torch.nan], watermarking_config=TIED)


@pytest.mark.full
def test_flan_t5_is_marked_under_attach():
    name = "google/flan-t5-small"
    model, tokenizer = AutoModelForSeq2SeqLM.from_pretrained(name), AutoTokenizer.from_pretrained(name)
    inputs = tokenizer(["Write a story about a fox.", "Describe a city at night."], padding=True, return_tensors="pt")
    with Watermark(KEY, grace_tokens=0).attach(model):
        ids = model.generate(**inputs, num_beams=3, min_length=70, max_length=80, no_repeat_ngram_size=3)
    texts = tokenizer.batch_decode(ids, skip_special_tokens=True)
    assert all(result.is_watermarked for result in Detector(Watermark(KEY), tokenizer).detect(texts))
