"""Every way of marking and detecting, on a GPU if there is one. All models are random, and made here."""

import itertools
import json
import subprocess
import sys
import time
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext, suppress

import pytest
import tokenizers
import torch
import transformers
from transformers import AutoModelForCausalLM, GenerationConfig, SynthIDTextWatermarkingConfig, WatermarkingConfig

from hf_watermark import DecodingStep, Detector, Watermark
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, check_device, choose_tokens
from tests.helpers import (
    CHAT_TEMPLATE,
    KEY,
    KINDS,
    is_marked,
    launcher,
    parse_jsonl,
    python,
    small_batches,
    tiny_model,
    write_jsonl,
)
from tests.ports import reserved_port
from tests.truncation_reference import by_row, warped

pytestmark = pytest.mark.filterwarnings("error:The watermark's kernels")

HAS_GPU = torch.cuda.is_available()
DEVICE = torch.device("cuda:0" if HAS_GPU else "cpu")
# Each size of vocabulary compiles some kernels anew, so all models have this one.
SIZE, LENGTH = 2000, 48
SAMPLING = {"temperature": 0.9, "top_k": 200, "top_p": 0.95}
PROMPTS = torch.tensor([[5, 6, 7], [8, 9, 3]], device=DEVICE)
EVERY_KIND = KINDS | {"adaptive": {"key": KEY, "context_width": "adaptive"}}
every_kind = pytest.mark.parametrize("kind", EVERY_KIND.values(), ids=EVERY_KIND)


def model_on_device(seed=0, dtype=torch.float32):
    # A compiled attention needs heads of some size.
    return tiny_model("llama", seed, vocab_size=SIZE, hidden_size=64, eos_token_id=None).to(DEVICE, dtype)


@pytest.fixture(scope="module")
def model():
    return model_on_device()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """The model, with a tokenizer of made-up words."""
    syllables = ["".join(pair) for pair in itertools.product("bdfgklmnps", "aeiou")]
    words = itertools.islice(map("".join, itertools.product(syllables, repeat=2)), SIZE - 1)
    backend = tokenizers.Tokenizer(
        tokenizers.models.WordLevel({word: id_ for id_, word in enumerate(["?", *words])}, "?")
    )
    backend.pre_tokenizer = tokenizers.pre_tokenizers.WhitespaceSplit()
    folder, model = tmp_path_factory.mktemp("model"), model_on_device()
    model.generation_config.update(do_sample=True, **SAMPLING)
    model.save_pretrained(folder)
    tokenizer = transformers.PreTrainedTokenizerFast(
        tokenizer_object=backend, pad_token="?", chat_template=CHAT_TEMPLATE
    )
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="module")
def tokenizer(folder):
    return transformers.AutoTokenizer.from_pretrained(folder)


def generated(model, watermark, prompts=PROMPTS, seed=0, **options):
    if seed is not None:
        torch.manual_seed(seed)
    options = {"do_sample": True, "max_new_tokens": LENGTH, **SAMPLING} | options
    output = model.generate(prompts, attention_mask=torch.ones_like(prompts), watermarking_config=watermark, **options)
    return getattr(output, "sequences", output)[:, prompts.shape[1] :].cpu()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float16, torch.bfloat16], ids=str)
def test_the_step_chooses_what_the_cpu_does_after_transformers_warpers(watermark, dtype):
    settings = [(1.0, 0, 1.0, 0.0), (0.7, 0, 0.9, 0.0), (0.7, 50, 0.9, 0.0), (1.0, 0, 1.0, 0.05)] * (
        8 if HAS_GPU else 1
    )
    mark, logits = mark_of(watermark), (3 * torch.randn(len(settings), 151_936)).to(DEVICE, dtype)
    ids, fresh = torch.randint(2**31, (len(settings), 5)).split(4, 1)
    expected = choose_tokens(mark.options, warped(logits, settings, False).cpu(), Contexts(mark, ids, fresh, 0.04))
    contexts, truncation = Contexts(mark, ids.to(DEVICE), fresh, 0.04), by_row(settings, False).to(DEVICE)
    assert choose_tokens(mark.options, logits, contexts, truncation).tokens.cpu().equal(expected.tokens)


@pytest.mark.parametrize("width", [4, "adaptive"])
def test_a_table_with_drafts_repeats_and_greedy_rows_gives_the_cpus_tokens(watermark, width):
    check_device(mark_of(Watermark(KEY, watermark.scheme, width, near_ties=0.3)), DEVICE)


@every_kind
def test_every_format_is_marked_and_the_plain_way_gives_the_same_tokens(model, kind):
    watermark = Watermark(**kind)
    ids = generated(model, watermark)
    assert is_marked(watermark, ids)
    assert generated(model, watermark, output_scores=True, return_dict_in_generate=True).equal(ids)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_half_precision_under_attach(watermark, dtype):
    watermark.attach(model := model_on_device(dtype=dtype))
    assert is_marked(watermark, generated(model, None))


def test_nan_is_reported(model, watermark):
    def spoil(ids, scores):
        return scores.index_fill(1, ids[0, :1], torch.nan) if ids.shape[1] == 9 else scores

    with pytest.raises(ValueError, match="NaN"):
        generated(model, watermark, logits_processor=[spoil])


def test_a_static_cache_with_compilation():
    model = model_on_device()
    if not HAS_GPU:  # On a GPU, such a cache makes transformers compile the model and capture it.
        model.forward = torch.compile(model.forward, backend="aot_eager")
    for watermark in (Watermark(KEY), Watermark(KEY, "inverse")):
        assert is_marked(watermark, generated(model, watermark, cache_implementation="static"))


def test_drafts_leave_the_tokens_as_they_are(model, watermark):
    expected = generated(model, watermark, PROMPTS[:1])
    for drafts in ({"assistant_model": model_on_device(seed=1)}, {"prompt_lookup_num_tokens": 3}):
        assert generated(model, watermark, PROMPTS[:1], **drafts).equal(expected)


def test_beams_and_greedy_calls_are_paced(model, watermark):
    watermark = Watermark(KEY, watermark.scheme, grace_tokens=0)
    greedy = {"do_sample": False, "max_new_tokens": 2 * LENGTH, **dict.fromkeys(SAMPLING)}
    for beams in (1, 3):
        assert is_marked(watermark, generated(model, watermark, num_beams=beams, **greedy))


def test_a_model_and_a_cache_that_are_offloaded(folder, watermark, tmp_path):
    near = 0 if HAS_GPU else "cpu"
    places = {"model.embed_tokens": near, "model.rotary_emb": near, "model.layers": "cpu", "model.norm": "cpu"}
    model = AutoModelForCausalLM.from_pretrained(
        folder, device_map=places | {"lm_head": "disk"}, offload_folder=tmp_path
    )
    assert is_marked(watermark, generated(model, watermark))
    if HAS_GPU:
        assert is_marked(watermark, generated(model_on_device(), watermark, cache_implementation="offloaded"))


def test_threads_with_a_stream_and_a_key_each(model, watermark):
    watermarks = [Watermark(f"{KEY}-{number}", watermark.scheme, warmup_tokens=0) for number in range(4)]

    def write(own):
        with torch.cuda.stream(torch.cuda.Stream()) if HAS_GPU else nullcontext():
            return generated(model, own, PROMPTS.cpu().to(DEVICE), seed=None)

    with ThreadPoolExecutor(4) as pool:
        in_threads = list(pool.map(write, watermarks))
    for own, ids in zip(watermarks, in_threads, strict=True):
        assert is_marked(own, ids) and ids.equal(generated(model, own))


def test_continuous_batching_with_graphs(watermark):
    config = GenerationConfig(do_sample=True, max_new_tokens=LENGTH, eos_token_id=-1, **SAMPLING)
    config.watermarking_config, prompts = watermark, [[5, 6, 7], [8, 9], list(range(10, 40))]
    results = model_on_device().generate_batch(prompts, config, **small_batches(use_cuda_graph=HAS_GPU)).values()
    assert [result.error for result in results] == [None] * 3
    assert is_marked(watermark, [result.generated_tokens for result in results])


def captured(step, *inputs):
    """Return a function that replays a CUDA graph of the step, or on the CPU just calls it."""
    step(*inputs)
    if not HAS_GPU:
        return step
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        tokens = step(*inputs)
    return lambda *_: (graph.replay(), tokens)[1]


def compiled(step, *_):
    return torch.compile(step, fullgraph=True, **{"mode": "reduce-overhead"} if HAS_GPU else {"backend": "aot_eager"})


@pytest.mark.parametrize("prepared", [captured, compiled])
@torch.no_grad()
def test_a_decoding_step_in_a_graph_writes_what_generate_does(model, watermark, prepared):
    ids, lengths = torch.nn.functional.pad(PROMPTS, (0, LENGTH)), torch.tensor([3, 3], device=DEVICE)
    logits, step = torch.zeros(2, SIZE, device=DEVICE), DecodingStep(watermark, lengths, **SAMPLING)
    choose = prepared(step, logits, ids, lengths)
    for seed in range(2):
        torch.manual_seed(seed)
        step.restart(lengths.fill_(3))
        for length in range(3, 3 + LENGTH):
            logits.copy_(model(ids[:, :length]).logits[:, -1])
            ids[:, length] = choose(logits, ids, lengths)
            lengths += 1
        step.check()
        assert ids[:, 3:].cpu().equal(generated(model, watermark, seed=seed))
    logits[1, 0] = torch.nan
    with pytest.raises(ValueError, match=r"Row 1 .* NaN"):
        choose(logits, ids, lengths), step.check()


@pytest.mark.parametrize(
    "config", [WatermarkingConfig(bias=4.0), SynthIDTextWatermarkingConfig(4, list(range(9)))], ids=["green", "synthid"]
)
def test_transformers_own_marks_are_found(model, config):
    detector, ids = Detector(config, None, vocab_size=SIZE, marked_on=DEVICE.type), generated(model, config)
    for device in ("cpu", DEVICE):
        assert detector.detect_ids(ids.to(device)).is_watermarked.all()
    assert not detector.detect_ids(generated(model, None).to(DEVICE)).is_watermarked.any()


@every_kind
def test_detection_gives_the_cpus_pivots_bit_for_bit(tokenizer, kind):
    detector, ids = Detector(Watermark(**kind), tokenizer), torch.randint(SIZE, (64, 100)).repeat(1, 2)
    for on_cpu, on_device in zip(detector.pivots(ids), detector.pivots(ids.to(DEVICE)), strict=True):
        assert on_device.device == DEVICE and on_device.cpu().equal(on_cpu)
    assert torch.allclose(detector.detect_ids(ids).log_p_value, detector.detect_ids(ids.to(DEVICE)).log_p_value.cpu())


def test_a_detector_on_the_device_with_a_helper_model(model, tokenizer, watermark):
    marked, plain = (tokenizer.decode(generated(model, own, max_new_tokens=100)[0]) for own in (watermark, None))
    for helper in (None, model):
        detector = Detector(watermark, tokenizer, model=helper, device=DEVICE)
        assert [result.is_watermarked for result in detector.detect([marked, plain])] == [True, False]
        (span,) = detector.locate(f"{plain} {marked}")
        assert abs(span.start - len(plain)) < 100


def test_the_commands_under_torchrun(folder, tmp_path):
    """The two processes share one GPU, if there is only one."""
    prompts = write_jsonl(tmp_path / "prompts.jsonl", [{"prompt": "baba dodo"}] * 5)
    command, texts = [*launcher("torchrun"), "-m", "hf_watermark"], tmp_path / "texts.jsonl"
    written = python(
        *command, "generate", "--model", folder, "--prompts", prompts, "--max-new-tokens", LENGTH, "--output", texts
    )
    checked = python(*command, "detect", "--tokenizer", folder, "--model", folder, texts, "--json")
    assert [row["is_watermarked"] for row in parse_jsonl(checked.stdout)] == [True] * 5
    assert "kernels failed" not in written.stderr + checked.stderr


def test_serve_model(folder, tokenizer, tmp_path):
    port, log = reserved_port(), tmp_path / "log"
    command = [sys.executable, "-m", "hf_watermark", "serve-model", folder, "--host=127.0.0.1", f"--port={port}"]
    body = json.dumps({"model": folder, "messages": [{"role": "user", "content": "baba"}], "max_tokens": LENGTH})
    url, reply = f"http://127.0.0.1:{port}/v1/chat/completions", None
    request = urllib.request.Request(url, body.encode(), {"Content-Type": "application/json"})
    with log.open("w") as output, subprocess.Popen(command, stdout=output, stderr=output) as server:
        try:
            for _ in range(1200):
                with suppress(OSError), urllib.request.urlopen(request, timeout=120) as response:
                    reply = json.load(response)
                if reply is not None or server.poll() is not None:
                    break
                time.sleep(0.1)
        finally:
            server.terminate()
    assert reply is not None and "kernels failed" not in log.read_text(), log.read_text()
    assert Detector(Watermark(KEY), tokenizer).detect(reply["choices"][0]["message"]["content"]).is_watermarked
