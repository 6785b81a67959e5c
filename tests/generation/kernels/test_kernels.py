import re
import warnings
from contextlib import contextmanager
from functools import partial

import numpy as np
import pytest
import torch
import triton
import triton.language as tl
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import special

from hf_watermark import Detector, Keyring, Watermark, WatermarkProcessor, derive_key
from hf_watermark.generation import gpu
from hf_watermark.generation.chooser import Chooser
from hf_watermark.generation.kernels import aes, blocks, cutoff, gumbel
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import Contexts, choose_tokens, last_ids
from hf_watermark.generation.truncation import Truncation, truncated
from tests.generation.kernels import compiling, launches
from tests.helpers import KEY, ROOT, SCHEMES, chosen, only_ties, python, tiny_model, words
from tests.truncation_reference import CASES, by_row, logits_of, warped

pytestmark = [pytest.mark.full, pytest.mark.filterwarnings("error:The watermark's kernels")]


@contextmanager
def torch_code():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(gpu.SWITCH, "0")
        yield


def macs(device, keys, contexts):
    schedules = torch.from_numpy(aes.round_keys(keys)).to(device)
    return aes.seeds(schedules, torch.as_tensor(contexts).to(device)).cpu().numpy()


def test_aes_gives_the_standards_vector(device):
    block = np.frombuffer(bytes.fromhex("00112233445566778899aabbccddeeff"), "<u4").astype(np.int64)
    # FIPS 197, appendix C.3.
    assert macs(device, [bytes(range(32))], block[None, None]).tobytes().hex() == "8ea2b7ca516745bfeafc49904b496089"


@pytest.mark.parametrize(("width", "count"), [(1, 1), (4, 70), (7, 3), (9, 2)])
def test_aes_with_a_key_a_row_is_cryptographys_cbc_mac(device, width, count):
    generator = np.random.default_rng(width)
    keys, contexts = [generator.bytes(32) for _ in range(3)], generator.integers(2**32, size=(3, count, width))
    for key, own, found in zip(keys, contexts, macs(device, keys, contexts), strict=True):
        for context, mac in zip(own, found, strict=True):
            message = b"\xff" * 4 * (-width % 4) + context.astype("<u4").tobytes()
            assert Cipher(algorithms.AES(key), modes.CBC(bytes(16))).encryptor().update(message)[-16:] == mac.tobytes()


def test_the_golden_vectors(device):
    page = (ROOT / "docs/format.md").read_text("utf-8")
    vectors = re.findall(r"^\| (\w+) \| (\d+) \| ([\d ]+) \| (\d+) \| `(\w+)` \| `(\w+)` \| ([\d.]+) \|$", page, re.M)
    assert len(vectors) == 6
    for scheme, width, context, token, s, t, pivot in vectors:
        mark = mark_of(Watermark("golden vectors key", scheme, int(width)))
        window = last_ids(torch.tensor(list(map(int, context.split())), device=device), int(width))
        assert [f"{word % 2**64:016x}" for word in gpu.seeds([mark.key], window)[0].tolist()] == [s, t]
        assert mark.pivots(torch.tensor(int(token), device=device), window).item() == float(pivot)


@triton.jit
def both_precisions(bits, fresh, labels, estimates, varieties):
    places = tl.arange(0, 4096)
    own, other = tl.load(bits + places), tl.load(fresh + places)
    tl.store(labels + places, blocks.mixed(own, other, tl.load(varieties)))
    tl.store(estimates + places, gumbel.rough_gumbel(own, other, tl.load(varieties)))


@pytest.mark.parametrize("variety", [0.0, 1e-6, 0.04, 0.5, 0.999])
def test_the_noise_is_scipys_and_its_estimate_is_well_within_the_margin(device, variety):
    uniforms = special.ndtr(np.random.default_rng(0).uniform(-8.3, 8.3, (2, 4096)))
    bits = np.minimum(uniforms * 2**52, 2**52 - 1).astype(np.int64)
    labels, estimates = (torch.empty(4096, dtype=kind, device=device) for kind in (torch.float64, torch.float32))
    both_precisions[(1,)](
        *torch.from_numpy(bits).to(device),
        labels,
        estimates,
        torch.tensor([variety], dtype=torch.float64, device=device),
    )
    z = np.sqrt([1 - variety, variety]) @ special.ndtri((bits + 0.5) / 2**52)
    z = z.clip(*special.ndtri([2.0**-53, 1 - 2.0**-53]))
    assert labels.cpu().numpy() == pytest.approx(special.ndtr(z), rel=1e-11, abs=0)
    assert np.abs(estimates.cpu().numpy() + np.log(-special.log_ndtr(z))).max() < gumbel._MARGIN.value / 4


@settings(max_examples=40)
@given(
    scheme=st.sampled_from(SCHEMES),
    size=st.sampled_from([1, 50, 1024, 2500]),
    dtype=st.sampled_from([torch.float16, torch.bfloat16, torch.float32]),
    spread=st.sampled_from([0, 1, 4, 300]),
    forbidden=st.sampled_from([0, 0.99]),
    variety=st.sampled_from([0, 0.04, 0.9]),
    near_ties=st.sampled_from([0.0, 0.0, 0.3, 0.01]),
    is_strided=st.booleans(),
    seed=st.integers(0, 1000),
)
def test_the_tokens_are_the_references(
    device, scheme, size, dtype, spread, forbidden, variety, near_ties, is_strided, seed
):
    torch.manual_seed(seed)
    logits = (spread * (torch.randn(size, 4) + 20)).to(dtype).T[::2]
    logits[:, 1:][torch.rand(2, size - 1) < forbidden] = -torch.inf
    logits = logits.to(device) if is_strided else logits.contiguous().to(device)
    mark, windows, fresh = mark_of(Watermark(KEY, scheme, variety=variety)), *torch.randint(2**31, (2, 5)).split(4, 1)
    with torch_code():
        expected = chosen(mark, only_ties(logits.cpu(), near_ties), windows, fresh)
    step = choose_tokens(
        mark.options, logits, Contexts(mark, windows.to(device), fresh, float(variety)), Truncation(min_p=near_ties)
    )
    assert step.tokens.cpu().equal(expected)


@settings(max_examples=25, phases=[Phase.generate])
@given(**CASES, size=st.sampled_from([1, 7, 300, 4500]))
def test_the_cutoff_and_the_token_are_those_of_transformers_warpers(device, scheme, settings, size, **kind):
    logits, truncation = logits_of(len(settings), size, **kind), by_row(settings, kind["is_min_p_first"])
    expected, mark = truncated(logits, truncation), mark_of(Watermark(KEY, scheme))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch, "sort", partial(torch.sort, stable=True))  # As it is on a GPU.
        edge = (expected != warped(logits, settings, kind["is_min_p_first"])).sum(-1)
    assert edge.max() <= (size > 1000 or kind["spread"] == 0)
    ranks = cutoff.find(logits.to(device), truncation.to(device)).ranks.cpu()[:, None]
    bits = (logits.float() / truncation.temperature.float()).view(torch.int32).long()
    assert ((bits.where(bits >= 0, -(bits + 2**31)) << 32) + torch.arange(size) >= ranks).equal(expected.isfinite())
    windows, fresh = torch.randint(2**31, (len(logits), 5)).split(4, 1)
    contexts = Contexts(mark, windows.to(device), fresh, 0.04)
    tokens = choose_tokens(mark.options, logits.to(device), contexts, truncation.to(device)).tokens
    with torch_code():
        assert tokens.cpu().equal(chosen(mark, expected, windows, fresh))


def test_each_row_has_its_own_variety(device, watermark):
    mark, logits, (windows, fresh) = (
        mark_of(watermark),
        torch.randn(1, 20_000).expand(3, -1),
        torch.randint(2**31, (1, 5)).expand(3, -1).split(4, 1),
    )
    varieties = torch.tensor([[0.0], [0.04], [0.9]], dtype=torch.float64)
    with torch_code():
        alone = [
            choose_tokens(mark.options, logits, Contexts(mark, windows, fresh, variety)).tokens[0]
            for variety in varieties[:, 0].tolist()
        ]
        on_cpu = choose_tokens(mark.options, logits, Contexts(mark, windows, fresh, varieties))
    seeds = Contexts(mark, windows, fresh, varieties).hashed()
    plain = mark.scheme.decode(logits.double() - logits.max(), torch.arange(20_000), seeds.noise(mark.scheme, mark.key))
    with launches.recorded() as made:
        by_kernel = choose_tokens(mark.options, logits.to(device), seeds)
    assert made and alone[0] != alone[2]
    assert by_kernel.tokens.tolist() == on_cpu.tokens.tolist() == plain.tolist() == alone


def test_close_calls_between_blocks_and_a_second_round_of_buckets(device, watermark):
    mark, windows, size = mark_of(watermark), torch.randint(2**31, (3, 4)), 9000
    with torch_code():
        # Every token's perturbed logit is the same, to within float32's rounding.
        logits = mark.noise(windows).token_uniforms(torch.arange(size)).log().neg().log().float()
        expected = chosen(mark, logits, windows)
    assert chosen(mark, logits.to(device), windows.to(device)).cpu().equal(expected)


def test_logits_may_lie_beyond_2_to_the_31(device, watermark, tmp_path):
    length = 2**31 + 2000
    if device.type == "cpu":  # A sparse file takes no memory.
        storage = torch.from_numpy(np.memmap(tmp_path / "logits", np.float16, "w+", shape=length))
    else:
        storage = torch.empty(length, dtype=torch.float16, device=device)
    mark, windows = mark_of(watermark), torch.randint(1000, (3, 4), device=device)
    for strides in ((2**30 + 5, 1), (1, 2**31 // 99 + 1)):
        logits = storage.as_strided((3, 100), strides).copy_(3 * torch.randn(3, 100))
        assert chosen(mark, logits, windows).equal(chosen(mark, logits.contiguous(), windows))


@pytest.mark.parametrize(("near_ties", "top_k"), [(None, 50), (0.2, 1)])
def test_generate_gives_the_references_tokens_with_padding_repeats_and_a_key_a_row(device, near_ties, top_k):
    model = tiny_model("llama", vocab_size=6, eos_token_id=None).to(device)
    marks = [
        Watermark(KEY + "2", context_width=2, warmup_tokens=1, near_ties=near_ties),
        None,
        Watermark(KEY, context_width=2, warmup_tokens=1, near_ties=near_ties),
    ]
    prompts = torch.tensor([[0, 0, 3], [4, 5, 3], [3, 4, 3], [0, 0, 5]], device=device)

    def generated():
        torch.manual_seed(0)
        processor = WatermarkProcessor([*marks, Watermark(KEY, "inverse", 3, warmup_tokens=0, near_ties=near_ties)])
        options = {"do_sample": True, "top_k": top_k, "max_new_tokens": 9, "logits_processor": [processor]}
        return model.generate(prompts, attention_mask=prompts > 0, **options)

    with torch_code():
        expected = generated()
    with launches.recorded() as made:
        assert generated().equal(expected)
    assert len(made) > 9 * 8


@pytest.mark.parametrize(("value", "cause"), [(torch.nan, "Row 1 .* NaN"), (-torch.inf, "Row 1 has no allowed token")])
def test_a_fault_in_the_last_step_is_reported_before_the_call_ends(device, watermark, value, cause):
    def spoil(ids, scores):
        scores[1, 7 if value != value else slice(None)] = value
        return scores

    model, prompts = tiny_model("llama").to(device), torch.ones(2, 3, dtype=torch.long, device=device)
    with pytest.raises(ValueError, match=cause), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "This call")
        model.generate(prompts, max_new_tokens=1, logits_processor=[spoil], watermarking_config=watermark)
    with pytest.raises(ValueError, match=cause):
        WatermarkProcessor(watermark)(prompts, spoil(None, torch.zeros(2, 50, device=device)))


def test_detection_hashes_on_the_device(device, watermark, tokenizer, monkeypatch):
    ids, name = torch.randint(1000, (3, 30)), "b"
    with torch_code():
        expected = Detector(watermark, None).pivots(ids)[0]
        text = words(tokenizer, 40, Watermark(derive_key(KEY, name)))
    assert gpu.seeds(mark_of(watermark).keys, ids[:, :4].to(device)) is not None
    monkeypatch.setattr("hf_watermark.formats.native.cbc_macs", None)
    assert Detector(watermark, None).pivots(ids.to(device))[0].cpu().equal(expected)
    assert Keyring.derived(KEY, ["a", name, "c"], tokenizer, device=device).detect(text).name == name


@pytest.mark.parametrize(
    ("scheme", "truncation", "most_launches", "most_bytes"),
    [
        ("gumbel", Truncation(0.7), 4, 1.2),
        ("gumbel", Truncation(0.7, 0, 0.9), 6, 6),
        ("gumbel", Truncation(0.7, 50, 0.9), 6, 6),
        ("inverse", Truncation(0.7), 10, 5),
        ("inverse", Truncation(0.7, 0, 0.9), 10, 8),
    ],
)
def test_a_step_keeps_to_its_launches_and_bytes(device, scheme, truncation, most_launches, most_bytes):
    chooser = Chooser(mark_of(Watermark(KEY, scheme)), prompt_length=1, truncation=truncation)
    ids, logits = torch.randint(99, (1, 20), device=device), 4 * torch.randn(1, 20_000, device=device)
    chooser(ids, logits)
    cost = launches.cost(lambda: chooser(ids, logits))
    assert 0 < cost.launches <= most_launches
    assert cost.peak_bytes < 0.3 * logits.nbytes
    assert device.type == "cuda" or logits.nbytes <= cost.moved_bytes <= most_bytes * logits.nbytes


@pytest.mark.parametrize("top_p", [1.0, 0.9])
def test_a_first_call_compiles_only_the_kernels_that_later_ones_need(device, watermark, top_p, monkeypatch):
    monkeypatch.setattr(gpu, "_checked", set())
    chooser = Chooser(mark_of(watermark), prompt_length=1, truncation=Truncation(top_p=top_p))
    ids, logits, calls = torch.randint(99, (3, 20), device=device), torch.randn(3, 2000, device=device).half(), []
    for _ in range(2):
        with launches.recorded() as made:
            chooser(ids, logits)
        calls.append(made)
    assert len(calls[0]) > len(calls[1])
    assert launches.compilations(calls[0]) == launches.compilations(calls[1])


@pytest.mark.parametrize("fault", [lambda *_, **__: 1 / 0, gumbel.decode])
def test_a_kernel_that_fails_or_differs_is_replaced_with_one_warning(device, monkeypatch, fault):
    monkeypatch.setattr(gpu, "_is_sound", {})
    monkeypatch.setattr(gpu, "_checked", set())
    monkeypatch.setattr("hf_watermark.generation.kernels.inverse.decode", fault)
    processor = WatermarkProcessor(Watermark(KEY, "inverse"))
    ids, logits = torch.randint(99, (9, 5), device=device), torch.randn(9, 50, device=device)
    with torch_code():
        expected = processor(ids, logits)
    with pytest.warns(UserWarning, match="kernels failed") as given_warnings:
        assert all(processor(ids, logits).equal(expected) for _ in range(2))
    assert len(given_warnings) == 1


def test_the_switch_turns_the_kernels_off(device):
    with torch_code(), launches.recorded() as made:
        WatermarkProcessor(Watermark(KEY))(
            torch.ones(1, 5, dtype=torch.long, device=device), torch.zeros(1, 9, device=device)
        )
    assert made == []


def test_every_kernel_compiles_for_sm_80_and_sm_90(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    lines = python("-m", "tests.generation.kernels.compiling", cwd=ROOT).stdout.splitlines()
    sources = "".join(path.read_text() for path in (ROOT / "src/hf_watermark/generation/kernels").glob("*.py"))
    launched = re.findall(r"^ +_\w+\[(?:grid|\()", sources, re.M)
    for target in ("sm_80", "sm_90"):
        assert len({line.split("|")[1] for line in lines if target in line}) == len(launched) > 0


def test_every_launch_switches_off_fused_multiply_adds():
    made = compiling.launches(torch.float32)
    assert len(made) > 8
    assert {options.get("enable_fp_fusion") for _, _, options in made} == {False}
