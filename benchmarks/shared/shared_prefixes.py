"""A Llama that runs once for each different unfinished row of a batch, for generating one prompt in many ways at once.

Greedy text and paced text share long openings, and most answers end early. Its logits are the model's own.
"""

import functools

import torch
from transformers.modeling_outputs import CausalLMOutput
from transformers.models.llama.modeling_llama import apply_rotary_pos_emb

from hf_watermark.detection import pretrained

NUM_RECORDED = 50
_PROMPTS_AT_ONCE = 8
# It is twice as fast as float32 where the processor has it, and many times slower elsewhere.
FAST_DTYPE = "bfloat16" if torch.cpu._is_avx512_bf16_supported() else "float32"  # noqa: SLF001


@functools.lru_cache(1)
def packed_model(name, dtype="float32", *, half_weights=False):
    """Return the model with oneDNN's matrix products, which are up to three times as fast as MKL's.

    With `half_weights`, FBGEMM reads the weights as float16 and computes in float32. That is faster for a few rows.
    """
    pack = _half_linear if half_weights and "fbgemm" in torch.backends.quantized.supported_engines else _packed_linear
    model = pretrained.load_model(name, "cpu", dtype).requires_grad_(False)
    if torch.backends.mkldnn.is_available():
        for layer in model.modules():
            if isinstance(layer, torch.nn.Linear):
                layer.forward = pack(layer.weight.data, layer.bias)
                if layer.weight is not model.get_input_embeddings().weight:
                    layer.weight.data = layer.weight.new_empty(0)
    return model


def _packed_linear(weight, bias):
    packed = torch.ops.mkldnn._reorder_linear_weight(weight, 96)  # noqa: SLF001
    return lambda inputs: torch.ops.mkldnn._linear_pointwise(inputs, packed, bias, "none", [], "")  # noqa: SLF001


def _half_linear(weight, bias):
    packed = torch.ops.quantized.linear_prepack_fp16(weight, bias)
    return lambda inputs: torch.ops.quantized.linear_dynamic_fp16(inputs, packed)


def generate_shared(model, inputs, length, **call):
    """Return the new ids `(rows, length)`, and the likeliest tokens of each step with their probabilities."""
    (num_rows, start), end_token = inputs["input_ids"].shape, model.generation_config.eos_token_id
    shared = SharedPrefixes(model, start, length, num_rows * call.get("num_beams", 1))
    torch.manual_seed(0)
    model.forward = shared.forward
    try:
        output = model.generate(**inputs, **call, max_new_tokens=length, use_cache=False)
    finally:
        del model.forward

    output = torch.nn.functional.pad(output, (0, start + length - output.shape[1]), value=end_token)
    unused = torch.zeros(NUM_RECORDED, dtype=torch.int64), torch.zeros(NUM_RECORDED)
    steps = [shared.steps.get(row[:end].tobytes(), unused) for row in output.numpy() for end in range(start, len(row))]
    tokens, probabilities = (torch.stack(column).view(num_rows, length, -1) for column in zip(*steps, strict=True))
    return output[:, start:].contiguous(), tokens, probabilities


class SharedPrefixes:
    """Stands in for `model.forward` in one call of `generate(use_cache=False)`, and keeps the keys and values itself.

    Attributes:
        steps: for each row of ids that was run, as bytes: its likeliest next tokens, and their probabilities.
    """

    def __init__(self, model, prompt_length, new_tokens, num_rows):
        config, self._model, self._prompt_length = model.config, model, prompt_length
        shape = 2, num_rows, config.num_key_value_heads, prompt_length + new_tokens, config.head_dim
        # Attention is faster in float32, whatever the model's type.
        self._caches = [torch.empty(shape) for _ in model.model.layers]
        self._slots, self.steps = {}, {}

    def forward(self, input_ids, attention_mask=None, **_):
        end_token = self._model.generation_config.eos_token_id
        has_ended = (input_ids[:, self._prompt_length :] == end_token).any(-1).tolist()
        texts = [None if ended else row.tobytes() for row, ended in zip(input_ids.numpy(), has_ended, strict=True)]
        rows = {text: row for row, text in enumerate(texts) if text is not None}
        logits = torch.zeros(len(rows) + 1, self._model.config.vocab_size)
        logits[-1, end_token] = 100.0
        if rows:
            is_first = not self._slots
            self._slots = dict(zip(rows, range(len(rows)), strict=True)) if is_first else self._inherited_slots(rows)
            in_order = [rows[text] for text in self._slots]
            mask = torch.ones_like(input_ids) if attention_mask is None else attention_mask
            ids, mask = input_ids[in_order], mask[in_order].bool()
            step = _PROMPTS_AT_ONCE if is_first else len(rows)
            for first in range(0, len(rows), step):
                slots = slice(first, min(first + step, len(rows)))
                logits[slots] = self._run(ids[slots], mask[slots], slots, 0 if is_first else ids.shape[1] - 1)
            probabilities, tokens = logits[:-1].softmax(-1).topk(NUM_RECORDED)
            self.steps.update(zip(self._slots, zip(tokens, probabilities, strict=True), strict=True))
        return CausalLMOutput(logits=logits[[self._slots.get(text, -1) for text in texts], None])

    def _inherited_slots(self, texts):
        """Fill the first slots. A text stays in its parent's slot if it can, and else gets a copy of it."""
        parents, by_slot = {text: self._slots[text[:-8]] for text in texts}, {}
        for text, parent in parents.items():
            if parent < len(texts):
                by_slot.setdefault(parent, text)
        free = (slot for slot in range(len(texts)) if slot not in by_slot)
        for text, parent in parents.items():
            if by_slot.get(parent) != text:
                by_slot[slot := next(free)], length = text, len(text) // 8 - 1
                for cache in self._caches:
                    cache[:, slot, :, :length] = cache[:, parent, :, :length]
        return {by_slot[slot]: slot for slot in range(len(texts))}

    def _run(self, ids, mask, slots, start):
        """Return the last logits of `ids` `(rows, length)`, of which the cache holds those before `start`."""
        llama, length = self._model.model, ids.shape[1]
        hidden = llama.embed_tokens(ids[:, start:])
        rotation = llama.rotary_emb(hidden, (mask.cumsum(-1) - 1).clamp_min(0)[:, start:])
        places = torch.arange(length)
        # Padding sees itself, so that it holds no NaN.
        visible = (mask[:, None, None] & (places <= places[start:, None])) | (places == places[start:, None])
        for layer, cache in zip(llama.layers, self._caches, strict=True):
            attention, normed = layer.self_attn, layer.input_layernorm(hidden)
            projections = attention.q_proj, attention.k_proj, attention.v_proj
            query, key, value = (p(normed).unflatten(-1, (-1, attention.head_dim)).transpose(1, 2) for p in projections)
            query, key = apply_rotary_pos_emb(query, key, *rotation)
            cache[0, slots, :, start:length], cache[1, slots, :, start:length] = key, value
            keys, values = cache[:, slots, :, :length]
            # The heads that share keys become further queries, so that the cache is not copied for each.
            grouped = query.reshape(*keys.shape[:2], -1, attention.head_dim).float()
            of_group = visible.repeat(1, 1, attention.num_key_value_groups, 1)
            attended = torch.nn.functional.scaled_dot_product_attention(grouped, keys, values, of_group)
            hidden = hidden + attention.o_proj(attended.to(query.dtype).reshape(query.shape).transpose(1, 2).flatten(2))
            hidden = hidden + layer.mlp(layer.post_attention_layernorm(hidden))
        return self._model.lm_head(llama.norm(hidden[:, -1]))
