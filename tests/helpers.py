import functools
import gc
import json
import pydoc_data.topics
import random
import re
import subprocess
import sys
import unicodedata
from pathlib import Path

import pytest
import torch
import transformers
from transformers import AutoConfig, AutoModelForCausalLM

from hf_watermark import Detector, Watermark, WatermarkProcessor
from hf_watermark.detection.key_set import group_of
from hf_watermark.generation.step import Contexts, choose_tokens
from tests.ports import reserved_port

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests" / "fixtures"
KEY = "a-test-key-that-must-never-be-shown"
# It has the form that `keygen` gives.
GENERATED = "9f86d081884c7d659a2feaa0c55ad015a3bf4f1b2b0b822cd15d6c15b0f00a08"
GPT2 = "openai-community/gpt2"
SMOLLM = "HuggingFaceTB/SmolLM2-135M-Instruct"
DISTILGPT2 = "distilbert/distilgpt2"
MARKUP = '</div><script>document.title = "ran"</script><img src=x onerror="document.title = 1"> &amp; {{ 7*7 }} 🙂'
SCHEMES = ("gumbel", "inverse")
CHAT_TEMPLATE = (
    "{% if tools %}<tools>{{ tools | tojson }}{% endif %}"
    "{% for m in messages %}<{{ m.role }}>{{ m.content }}"
    "{% for call in m.tool_calls or [] %}{{ call.function.arguments | tojson }}{% endfor %}{% endfor %}"
    "{% if add_generation_prompt %}<assistant>{% endif %}"
)
# The arguments of a `Watermark` for each scheme and format.
KINDS = {
    "gumbel": {"key": KEY},
    "inverse": {"key": KEY, "scheme": "inverse"},
    "vllm": {"key": 12345678901234567890, "format": "vllm"},
    "vllm two keys": {"key": 12345678901234567890, "format": "vllm", "key_b_probability": 0.2},
    "sglang": {"key": "abc", "format": "sglang", "key_b": "def"},
}
WAYS = {
    "config": lambda watermark: {"watermarking_config": watermark},
    "processor": lambda watermark: {"logits_processor": [WatermarkProcessor(watermark)]},
}


def tiny_model(kind, seed=0, **settings):
    sizes = {"hidden_size": 32, "num_hidden_layers": 1, "num_attention_heads": 2, "max_position_embeddings": 256}
    if kind != "gpt2":
        sizes |= {"intermediate_size": 32, "num_key_value_heads": 2}
    tokens = {"vocab_size": 500, "bos_token_id": 1, "eos_token_id": 2, "pad_token_id": 0}
    config = AutoConfig.for_model(kind, **sizes | tokens | {"initializer_range": 0.2} | settings)
    with torch.random.fork_rng():
        torch.manual_seed(seed)
        return AutoModelForCausalLM.from_config(config).eval()


def save_wordy_model(folder):
    """Save a small random chat model that writes only whole words, never ends, and has thousands of choices a step.

    Its text tokenises back to itself, and each token carries so much evidence that no marked answer is missed.
    """
    tokenizer = transformers.AutoTokenizer.from_pretrained(SMOLLM)
    # Its weights are large, so that even its greedy text does not repeat itself.
    settings = {"vocab_size": len(tokenizer), "hidden_size": 64, "initializer_range": 0.4}
    model = tiny_model("llama", **settings, max_position_embeddings=1024, tie_word_embeddings=False)
    (layer,), words = model.model.layers, _word_ids(tokenizer)
    with torch.no_grad():
        # No layer writes to the first dimension, so it stays positive and can serve as a bias.
        layer.self_attn.o_proj.weight[0] = layer.mlp.down_proj.weight[0] = 0
        model.model.embed_tokens.weight.mul_(5)[:, 0] = 10
        model.lm_head.weight.mul_(0.25)[:, 0] = -300
        model.lm_head.weight[words, 0] = 0
    model.generation_config.do_sample = True
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@functools.cache
def _word_ids(tokenizer):
    words = tokenizer.batch_decode(torch.arange(256, 8000)[:, None])
    return torch.tensor([256 + i for i, w in enumerate(words) if w[0] == " " and w[1:].isascii() and w[1:].isalpha()])


@functools.cache
def words(tokenizer, length, watermark=None, seed=0):
    """Random whole words, which tokenise back to themselves. With a watermark, each is picked among eight."""
    pool, generator, ids = _word_ids(tokenizer).tolist(), random.Random(seed), []
    for _ in range(length):
        if watermark is None:
            ids.append(generator.choice(pool))
        else:
            logits = torch.full((1, 8000), -torch.inf)
            logits[0, generator.sample(pool, 8)] = 0
            ids.append(WatermarkProcessor(watermark)(torch.tensor([ids], dtype=torch.long), logits).argmax().item())
    return tokenizer.decode(ids)


@functools.cache
def human_texts(count, size):
    """Pieces of Python's manual, each of `size` characters."""
    manual = "".join(dict.fromkeys(pydoc_data.topics.topics.values()))
    return [manual[start : start + size] for start in range(0, count * size, size)]


def clean(text):
    """One variant of every text has this form."""
    text = unicodedata.normalize("NFC", text.removeprefix("\ufeff")).replace("\r\n", "\n").replace("\r", "\n")
    return re.sub(r"\n\s*\Z", "", text)


def is_marked(watermark, rows):
    """Say whether every row of new ids carries the mark."""
    return all(Detector(watermark, None).detect_ids(torch.as_tensor(row)).is_watermarked for row in rows)


def assert_same_verdict(now, then):
    """P-values may move between releases, but a mark that was plain must stay so, under the same name."""
    if not 1e-6 < then["p_value"] < 0.05:
        assert (now["is_watermarked"], now.get("name")) == (then["is_watermarked"], then.get("name"))
    if then["is_watermarked"]:
        assert now["log_p_value"] < 0.7 * then["log_p_value"]


def as_in_a_row(result):
    """The fields of a `Detector`'s result that a row has too."""
    left_out = ("name", "entry", "revoked", "can_be_flagged")
    return {name: value for name, value in result.to_dict().items() if name not in left_out}


def write_jsonl(path, records):
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def parse_jsonl(text):
    return [json.loads(line) for line in text.splitlines()]


def python(*arguments, **options):
    """Run Python in a new process, and fail with its messages if it does."""
    done = subprocess.run(
        [sys.executable, *map(str, arguments)], capture_output=True, text=True, timeout=200, **options
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def launcher(name):
    """The arguments of `python` that start two processes on loopback."""
    port = reserved_port()
    return {
        "torchrun": f"-m torch.distributed.run --nproc_per_node 2 --master_addr 127.0.0.1 --master_port {port}",
        "accelerate": "-m accelerate.commands.launch --multi_gpu --num_processes 2 "
        f"--main_process_ip 127.0.0.1 --main_process_port {port}",
    }[name].split()


def small_batches(**settings):
    """The argument that keeps continuous batching from claiming most of the machine's memory."""
    pytest.importorskip("transformers", minversion="5.11")
    gc.freeze()  # A manager collects garbage at every stop, and need not search what earlier tests have left.
    sizes = {"num_blocks": 64, "page_size": 16, "max_batch_tokens": 64}
    return {"continuous_batching_config": transformers.ContinuousBatchingConfig(**sizes | settings)}


class Compiler:
    """A backend for `torch.compile` that notes what it is given. Inductor would get our hashes wrong."""

    def __init__(self):
        self.operations = set()

    def __call__(self, graph, _):
        self.operations |= {getattr(node.target, "__name__", node.target) for node in graph.graph.nodes}
        return graph.forward

    @property
    def saw_a_hash(self):
        return "bitwise_xor_" in self.operations


def settings_of(tokenizer, **arguments):
    return group_of(Detector(Watermark(KEY), tokenizer, **arguments)).settings


def only_ties(logits, ratio):
    """The logits in float64, without the tokens that are less than `ratio` times as likely as their row's best."""
    probabilities = logits.double().softmax(-1)
    return logits.double().masked_fill(probabilities < ratio * probabilities.amax(-1, keepdim=True), -torch.inf)


def chosen(mark, logits, contexts, fresh=None):
    """The step's tokens for these contexts, with the mark's variety if there are `fresh` seeds."""
    variety = 0.0 if fresh is None else mark.options.effective_variety
    return choose_tokens(mark.options, logits, Contexts(mark, contexts, fresh, variety)).tokens
