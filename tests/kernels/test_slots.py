import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from hf_watermark import Watermark
from hf_watermark.generation import slot_step
from hf_watermark.kernels import slots as kernel
from hf_watermark.marking import slots
from hf_watermark.marking.mark import mark_of
from tests.helpers import KEY
from tests.kernels import launches

# A request: its text, the length of its prompt, and how many of its last tokens are drafts.
REQUEST = st.tuples(st.lists(st.integers(0, 2), min_size=1, max_size=14), st.integers(1, 6), st.integers(0, 3))


def batch_of(requests):
    """Return the batch, and each row's text and prompt length. The table holds junk where a draft will be."""
    table, rows, texts = torch.full((len(requests), 14), 9, dtype=torch.int32), [], []
    for slot, (text, prompt, drafts) in reversed(list(enumerate(requests))):
        first = max(len(text) - 1 - drafts, 0)
        table[slot, : first + 1] = torch.tensor(text[: first + 1])
        rows += [(slot, text[place], place, place - first) for place in range(first, len(text))]
        texts += [(text[: place + 1], prompt) for place in range(first, len(text))]
    prompts, nonces = torch.tensor([prompt for _, prompt, _ in requests]), torch.arange(len(requests)) - 1
    return slots.SlotBatch(table, prompts, nonces, *torch.tensor(rows).T), texts


@settings(max_examples=15)
@given(st.lists(REQUEST, min_size=1, max_size=3), st.integers(1, 3), st.integers(0, 2))
def test_a_context_is_the_texts_end_unless_it_is_warm_up_or_a_repeat(device, requests, width, warmup):
    batch, texts = batch_of(requests)
    windows, fresh = slots.contexts(batch, width, warmup)
    for window, (text, prompt) in zip(windows.tolist(), texts, strict=True):
        earlier = [text[start : start + width] for start in range(len(text) - width)]
        if len(text) - prompt < warmup or text[-width:] in earlier:
            assert min(window) > 9
        else:
            assert window == ([-1] * width + text)[-width:]
    assert len(fresh.unique()) == len(fresh)
    found = kernel.contexts([part.to(device) for part in batch], width, warmup)
    assert found[0].cpu().equal(windows) and found[1].cpu().equal(fresh)


@pytest.mark.slow
@pytest.mark.parametrize(("scheme", "most_launches"), [("gumbel", 4), ("inverse", 10)])
def test_the_step_checks_itself_and_keeps_to_its_launches(device, scheme, most_launches, monkeypatch):
    mark, (batch, _) = mark_of(Watermark(KEY, scheme)), batch_of([([1, 2, 0, 1], 1, 1), ([2], 1, 0)])
    slot_step.check_device(mark, device)
    batch = slots.SlotBatch(*(part.to(device).contiguous() for part in batch))
    logits = torch.randn(3, 50, device=device)
    assert 0 < launches.cost(lambda: slot_step.choose(mark, batch, logits)).launches <= most_launches

    monkeypatch.setattr(kernel, "contexts", lambda *given: tuple(part + 1 for part in slots.contexts(*given)))
    with pytest.raises(RuntimeError, match="other tokens"):
        slot_step.check_device(mark, device)
