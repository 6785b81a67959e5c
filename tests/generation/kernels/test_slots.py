import pytest
import torch
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

from hf_watermark import Watermark
from hf_watermark.generation import gpu, pacing
from hf_watermark.generation.batch import PaddedBatch, TableBatch, TableRows
from hf_watermark.generation.kernels import contexts as kernel
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import SlotKeys, check_device, choose_tokens, find_contexts
from hf_watermark.generation.truncation import Truncation
from tests.format_reference import adaptive_block
from tests.generation.kernels import launches
from tests.helpers import KEY
from tests.pacing_reference import STEPS, Step

# A request: its text, the length of its prompt, and how many of its last tokens are drafts.
REQUEST = st.tuples(st.lists(st.integers(0, 2), min_size=1, max_size=14), st.integers(1, 6), st.integers(0, 3))
pytestmark = pytest.mark.full


def table_batch(mark, tensors, device="cpu"):
    table, prompt_lengths, nonces, *rows = (tensor.to(device).contiguous() for tensor in tensors)
    options = mark.options
    return TableBatch(
        table, prompt_lengths, nonces, TableRows(*rows), options.effective_warmup, options.effective_variety
    )


def in_kernel(mark, batch):
    with launches.recorded() as made:
        contexts = find_contexts(mark, batch)
    assert made and gpu.supports(mark.key, contexts.ids.device)
    return contexts.ids, contexts.fresh


def batch_of(requests):
    """Return a batch's tensors, and each row's text and prompt length. The table holds junk where a draft will be."""
    table, rows, texts = torch.full((len(requests), 14), 9, dtype=torch.int32), [], []
    for slot, (text, prompt, drafts) in reversed(list(enumerate(requests))):
        first = max(len(text) - 1 - drafts, 0)
        table[slot, : first + 1] = torch.tensor(text[: first + 1])
        rows += [(slot, text[place], place, place - first) for place in range(first, len(text))]
        texts += [(text[: place + 1], prompt) for place in range(first, len(text))]
    prompts, nonces = torch.tensor([prompt for _, prompt, _ in requests]), torch.arange(len(requests)) - 1
    return (table, prompts, nonces, *torch.tensor(rows).T), texts


@settings(max_examples=15)
@given(st.lists(REQUEST, min_size=1, max_size=3), st.integers(1, 3), st.integers(0, 2))
def test_a_context_is_the_texts_end_unless_it_is_warm_up_or_a_repeat(device, requests, width, warmup):
    (tensors, texts), mark = (
        batch_of(requests),
        mark_of(Watermark(KEY, "gumbel", width, warmup_tokens=warmup, variety=0.1)),
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(gpu.SWITCH, "0")
        _, windows, fresh, *_ = find_contexts(mark, table_batch(mark, tensors))
    for window, (text, prompt) in zip(windows.tolist(), texts, strict=True):
        earlier = [text[start : start + width] for start in range(len(text) - width)]
        if len(text) - prompt < warmup or text[-width:] in earlier:
            assert min(window) > 9
        else:
            assert window == ([-1] * width + text)[-width:]
    assert len(fresh.unique()) == len(fresh)
    found = in_kernel(mark, table_batch(mark, tensors, device))
    assert found[0].cpu().equal(windows) and found[1].cpu().equal(fresh)


@settings(max_examples=25)
@given(st.lists(REQUEST, min_size=1, max_size=3), st.permutations([0, 127, 254, 255, 1022, 1023]), st.integers(0, 2))
def test_an_adaptive_context_follows_the_specification_in_a_table_and_in_a_padded_batch(device, requests, ids, warmup):
    tensors, texts = batch_of([([ids[number] for number in text], *rest) for text, *rest in requests])
    mark = mark_of(Watermark(KEY, context_width="adaptive", warmup_tokens=warmup))
    by_kernel, _ = in_kernel(mark, table_batch(mark, tensors, device))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(gpu.SWITCH, "0")
        assert find_contexts(mark, table_batch(mark, tensors)).ids.equal(by_kernel.cpu())
    for context, (text, prompt) in zip(by_kernel.tolist(), texts, strict=True):
        if len(text) - prompt < warmup or text[-4:] in [text[start : start + 4] for start in range(len(text) - 4)]:
            assert min(context) > 1023
            continue
        start = prompt if warmup else 0
        assert [word % 2**32 for word in context] == adaptive_block(text[start:], text[:start])
        row, padding = torch.tensor([[text[-1]] * 2 + text], device=device), torch.ones(1, 2, dtype=torch.bool)
        padded = PaddedBatch(row, len(text) - prompt, warmup, 0.0, torch.tensor([[0]]), padding)
        assert in_kernel(mark, padded)[0].tolist() == [context]


@pytest.mark.parametrize(("scheme", "most_launches"), [("gumbel", 4), ("inverse", 10)])
def test_the_step_checks_itself_and_keeps_to_its_launches(device, scheme, most_launches, monkeypatch):
    mark, (tensors, _) = mark_of(Watermark(KEY, scheme)), batch_of([([1, 2, 0, 1], 1, 1), ([2], 1, 0)])
    check_device(mark, device)
    check_device(mark_of(Watermark(KEY, scheme, "adaptive")), device)
    batch = table_batch(mark, tensors, device)
    logits = torch.randn(3, 50, device=device)
    choose_tokens(mark.options, logits, find_contexts(mark, batch))
    assert (
        0
        < launches.cost(lambda: choose_tokens(mark.options, logits, find_contexts(mark, batch))).launches
        <= most_launches
    )

    of_table = kernel.of_table
    monkeypatch.setattr(kernel, "of_table", lambda *given, **named: [part + 1 for part in of_table(*given, **named)])
    with pytest.raises(RuntimeError, match="other tokens"):
        check_device(mark, device)


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_no_size_of_batch_compiles_a_kernel_again(device, scheme):
    mark = mark_of(Watermark(KEY, scheme))

    def compiled_for(*sizes, runs=False):
        with launches.recorded(runs=runs) as made:
            for size in sizes:
                tensors, _ = batch_of([([1, 2, 0, 1, 2], 1, 0)] * size)
                contexts = find_contexts(mark, table_batch(mark, tensors, device))
                for truncation in (
                    Truncation(),
                    Truncation(0.7, 50, 0.9),
                    Truncation(min_p=torch.zeros(size, 4, device=device).double()[:, 3:]),
                ):
                    choose_tokens(mark.options, torch.zeros(size, 2000, device=device), contexts, truncation)
        return launches.compilations(made)

    compiled_for(1, runs=True)
    first = compiled_for(1)
    assert len(first) >= 4 and compiled_for(2, 3, 15, 16, 17, 32, 129, 256, 1000) == first


@pytest.mark.parametrize("kernels", ["1", "0"])
def test_each_slot_has_its_own_key_also_after_it_is_used_again(device, kernels, monkeypatch):
    monkeypatch.setenv(gpu.SWITCH, kernels)
    marks = [mark_of(Watermark(f"{KEY}-{number}")) for number in range(5)]
    keys, owners = SlotKeys(marks[0], 3), [0, 0, 0]
    batch = table_batch(marks[0], batch_of([([5, 6, 7, 8, 1, 2, 3, 4], 1, 2)] * 3)[0], device)
    contexts, slots = find_contexts(marks[0], batch), batch.rows.slots
    for changes in ({0: 1, 2: 2}, {}, {1: 3, 2: 4}):
        for slot, number in changes.items():
            keys.assign(slot, marks[number])
            owners[slot] = number
        rows = zip(slots.tolist(), contexts.ids.cpu(), strict=True)
        expected = torch.stack([marks[owners[slot]].key.seeds(ids) for slot, ids in rows])
        assert keys.hashed(contexts, slots).keyed.cpu().equal(expected)


@settings(max_examples=20, phases=[Phase.generate])
@given(**STEPS)
def test_pacing_gives_the_plain_weights_and_tokens(device, **case):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(gpu.SWITCH, "0")
        step = Step(**case)
    with pytest.MonkeyPatch.context() as patch:  # No torch code may stand in.
        patch.setattr(pacing, "steered", None)
        patch.setattr(pacing, "steering_weights", None)
        patch.setattr(gpu, "_weights_agree", lambda *_: True)
        patch.setattr(gpu, "_tokens_agree", lambda *_, **__: True)
        patch.setattr(gpu, "_checked", set())
        step.check(device)
    assert gpu.supports(step.mark.key, device)


@pytest.mark.parametrize("scheme", ["gumbel", "inverse"])
def test_a_paced_step_takes_one_launch_more_than_a_warm_one_and_a_greedy_one_fewer(device, scheme):
    step = Step(scheme, 4, [(40, 5000, 8, None, "cool")], 300, 2, torch.float32, 0)
    paced, logits = step.batch(device), step.logits.to(device)

    def num_launches(plan):
        batch = paced._replace(plan=plan)
        with launches.recorded() as made:
            for _ in range(2):  # The first call checks the kernels.
                made.clear()
                choose_tokens(step.mark.options, logits, find_contexts(step.mark, batch), step.truncation)
        return len(made)

    warm = num_launches(None)
    assert (num_launches(paced.plan), num_launches(paced.plan._replace(is_greedy=True))) == (warm + 1, 4)
