"""Every mode returns the ids that it generated, and these must carry the mark."""

import copy
import inspect
import pickle
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import pytest
import torch
import transformers
from transformers import AutoModelForCausalLM, AutoModelForSeq2SeqLM, AutoTokenizer, LogitsProcessorList

from hf_watermark import Detector, Watermark
from tests.helpers import KEY, SCHEMES, WAYS, tiny_model

SAMPLE = {"do_sample": True, "min_new_tokens": 30, "max_new_tokens": 30}
PROMPT = torch.tensor([[5, 6, 7, 8, 9, 5, 6, 7]])
MODES = {}
tokenizer_of = cache(AutoTokenizer.from_pretrained)


def mode(function):
    MODES[function.__name__] = function
    return function


def complete(model, mark, prompt=PROMPT, **options):
    return model.generate(prompt, **SAMPLE | mark | options)[:, prompt.shape[1] :]


def simple(name, kind="llama", dtype=torch.float32, **options):
    MODES[name] = lambda mark, _: complete(tiny_model(kind).to(dtype), mark, **options)


simple("llama")
simple("qwen", "qwen2")
simple("float16", dtype=torch.float16)
simple("bfloat16", dtype=torch.bfloat16)
simple("do_sample_false", do_sample=False, min_new_tokens=100, max_new_tokens=100)
simple("num_return_sequences", num_return_sequences=3)
simple("static_cache", cache_implementation="static")
simple("no_cache", use_cache=False)
simple("prompt_lookup", prompt_lookup_num_tokens=4)
simple("penalties", repetition_penalty=1.3, no_repeat_ngram_size=2, renormalize_logits=True)


@mode
def assistant(mark, _):
    return complete(tiny_model("llama"), mark, assistant_model=tiny_model("llama", seed=1), min_new_tokens=None)


@mode
def assistant_with_another_tokenizer(mark, fixture):
    # A new one, since transformers keeps a translator for each tokenizer, bound to the first draft model.
    other = AutoTokenizer.from_pretrained("google/flan-t5-small")
    tokenizers = {"tokenizer": fixture("tokenizer"), "assistant_tokenizer": other}
    draft = tiny_model("llama", vocab_size=len(other))
    return complete(
        fixture("model"),
        mark,
        torch.tensor([[464, 3290, 318, 257]]),
        assistant_model=draft,
        min_new_tokens=None,
        **tokenizers,
    )


@mode
def left_padding(mark, _):
    ids = torch.tensor([[0, 0, 0, 5], [6, 7, 8, 9]])
    return complete(tiny_model("llama"), mark, ids, attention_mask=ids != 0)


@mode
def rows_that_finish_early(mark, _):
    def first_row_stops(input_ids, scores):
        return torch.tensor([input_ids.shape[1] >= 32, False])

    new = complete(tiny_model("llama"), mark, PROMPT.expand(2, -1), stopping_criteria=[first_row_stops])
    assert (new[0, 24:] == 0).all()
    return new


@mode
def streamer(mark, fixture):
    stream = transformers.TextIteratorStreamer(fixture("tokenizer"), skip_prompt=True)
    new = complete(fixture("model"), mark, streamer=stream)
    assert "".join(stream) == fixture("tokenizer").decode(new[0])
    return new


@mode
def stop_strings(mark, fixture):
    model, tokenizer = fixture("model"), fixture("tokenizer")
    torch.manual_seed(1)
    whole = complete(model, mark)
    torch.manual_seed(1)
    new = complete(model, mark, stop_strings=[tokenizer.decode(whole[0, 22:25])], tokenizer=tokenizer)
    assert torch.equal(new, whole[:, :25])
    return new


@mode
def inputs_embeds(mark, _):
    model = tiny_model("llama")
    embeds = model.get_input_embeddings()(PROMPT.expand(2, -1))
    return model.generate(
        inputs_embeds=embeds, attention_mask=torch.arange(8) >= torch.tensor([[0], [3]]), **SAMPLE, **mark
    )


@mode
def compiled_forward(mark, _):
    model = tiny_model("llama")
    model.forward = torch.compile(model.forward, backend="aot_eager")
    return complete(model, mark, cache_implementation="static")


@mode
def pipeline(mark, fixture):
    generator = transformers.pipeline("text-generation", model=fixture("model"), tokenizer=fixture("tokenizer"))
    return torch.tensor([generator("Hello there", return_tensors=True, **SAMPLE, **mark)[0]["generated_token_ids"][2:]])


@mode
def chat_turns_with_a_reused_cache(mark, fixture):
    model, tokenizer, cache = fixture("model"), fixture("tokenizer"), transformers.DynamicCache()
    template = "{% for message in messages %}{{ message.role }}: {{ message.content }}\n{% endfor %}assistant:"
    history, replies = torch.zeros(1, 0, dtype=torch.long), []
    name = "cache" if "cache" in inspect.signature(model.forward).parameters else "past_key_values"
    for question in ("Hello", "Go on"):
        turn = tokenizer.apply_chat_template([{"role": "user", "content": question}], chat_template=template)
        history = torch.cat([history, torch.tensor([turn["input_ids"]])], dim=1)
        replies.append(complete(model, mark, history, **{name: cache}))
        history = torch.cat([history, replies[-1]], dim=1)
    assert cache.get_seq_length() == history.shape[1] - 1
    return torch.cat(replies)


@mode
def logits_wider_than_the_tokenizer(mark, _):
    return complete(tiny_model("qwen2", vocab_size=50_432), mark)


@cache
def pretrained(name):
    loader = transformers.WhisperForConditionalGeneration if "whisper" in name else AutoModelForSeq2SeqLM
    if "bart" not in name:
        return loader.from_pretrained(name)
    # What matters of it is its generation config, with beams and forced tokens. Its weights would take 1.6 GB.
    sizes = {"d_model": 32, "encoder_layers": 1, "decoder_layers": 1}
    model = loader.from_config(transformers.AutoConfig.from_pretrained(name, **sizes)).eval()
    model.generation_config = transformers.GenerationConfig.from_pretrained(name)
    return model


def from_encoder(model, name, mark):
    inputs = tokenizer_of(name)(["Write a story about a fox.", "Why?"], padding=True, return_tensors="pt")
    return model.generate(**inputs, **SAMPLE, **mark, temperature=2.0, num_beams=1)[:, 1:]


@mode
def flan_t5(mark, _):
    return from_encoder(pretrained("google/flan-t5-small"), "google/flan-t5-small", mark)


@mode
def bart(mark, _):
    return from_encoder(pretrained("facebook/bart-large-cnn"), "facebook/bart-large-cnn", mark)


@mode
def whisper(mark, _):
    model = pretrained("openai/whisper-tiny")
    return model.generate(torch.randn(1, 80, 3000), **SAMPLE, **mark, temperature=2.0, top_k=0, language="en")


@mode
def own_processors_on_both_sides(mark, _):
    def forbid(remainder):
        return lambda ids, scores: scores.masked_fill(torch.arange(500) % 5 == remainder, -torch.inf)

    processors = LogitsProcessorList([forbid(0), *mark.get("logits_processor", []), forbid(1)])
    count = len(processors)
    constraints = {"bad_words_ids": [[i] for i in range(100)], "prefix_allowed_tokens_fn": lambda *_: list(range(400))}
    new = complete(tiny_model("llama"), mark | {"logits_processor": processors}, **constraints)
    assert ((new % 5 > 1) & (new >= 100) & (new < 400)).all()
    assert len(processors) == count
    return new


@mode
def reused_from_several_threads(mark, _):
    model = tiny_model("llama")
    with ThreadPoolExecutor(4) as pool:
        return torch.cat(list(pool.map(lambda length: complete(model, mark, PROMPT[:, :length]), range(1, 9))))


@mode
def pickled_and_copied(mark, _):
    return complete(tiny_model("llama"), copy.deepcopy(pickle.loads(pickle.dumps(mark))))


@mode
def offloaded_to_cpu_and_disk(mark, fixture):
    places = {"model.embed_tokens": "cpu", "model.rotary_emb": "cpu", "model.layers": "disk", "model.norm": "cpu"}
    folder = fixture("tmp_path")
    tiny_model("llama").save_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(folder, device_map=places | {"lm_head": "disk"}, offload_folder=folder)
    return complete(model, mark)


@mode
def device_map_auto(mark, fixture):
    folder = fixture("tmp_path")
    tiny_model("llama", num_hidden_layers=6).save_pretrained(folder)
    model = AutoModelForCausalLM.from_pretrained(
        folder, device_map="auto", max_memory={"cpu": "200KB"}, offload_folder=folder
    )
    assert set(model.hf_device_map.values()) == {"cpu", "disk"}
    return complete(model, mark)


# The first is about another way in, the second would race to attach, and the third is slow and like Flan-T5.
NOT_ATTACHABLE = {"pickled_and_copied", "reused_from_several_threads", "bart"}


@pytest.mark.parametrize("name", [name for name in MODES if name not in NOT_ATTACHABLE])
def test_an_attached_model_marks_and_accepts_its_own_text(name, request, monkeypatch):
    watermark, attached, call = Watermark(KEY), [], transformers.PreTrainedModel.__getattribute__

    def attaching(model, attribute):
        # `attach` asks every model inside whether it generates, and most do not.
        if attribute == "generate" and hasattr(type(model), attribute) and model not in attached:
            attached.append(model)
            request.addfinalizer(watermark.attach(model).remove)
            if name == "compiled_forward":  # The compiler would trace this function.
                patch.undo()
        return call(model, attribute)

    with monkeypatch.context() as patch:
        patch.setattr(transformers.PreTrainedModel, "__getattribute__", attaching)
        new = MODES[name]({}, request.getfixturevalue)
    assert Detector(watermark, None).detect_ids(new, new != 0).is_watermarked.all()


# No mode knows of the scheme, so each mode and each way meets both schemes, but not in every combination.
CASES = [(name, way, SCHEMES[(m + w) % 2]) for m, name in enumerate(MODES) for w, way in enumerate(WAYS)]


@pytest.mark.parametrize(("name", "way", "scheme"), CASES)
def test_the_text_is_marked(name, way, scheme, request):
    watermark = Watermark(KEY, scheme)
    new = MODES[name](WAYS[way](watermark), request.getfixturevalue)
    assert Detector(watermark, None).detect_ids(new, new != 0).is_watermarked.all()
