"""What can be shown of other devices without having one. `tests/gpu` is for a real one."""

from types import SimpleNamespace

import pytest
import torch
import transformers
from torch._subclasses.fake_tensor import FakeTensorMode

from hf_watermark import Detector, Watermark, WatermarkProcessor, schemes
from hf_watermark._util import tensors
from hf_watermark.detection import positions
from hf_watermark.detection.key_set import group_of
from hf_watermark.detection.select_terms import token_classes
from hf_watermark.generation import placement
from hf_watermark.generation.chooser import Chooser, LogitsCheck
from hf_watermark.generation.greedy import Narrowing
from hf_watermark.generation.mark import mark_of
from hf_watermark.generation.step import _is_repeated
from tests.fake_devices import HostReads, Traffic
from tests.helpers import KEY, tiny_model

WATERMARKS = {
    "gumbel": Watermark(KEY),
    "inverse": Watermark(KEY, "inverse", 6),
    "adaptive": Watermark(KEY, context_width="adaptive"),
    "vllm": Watermark(1, format="vllm", key_b_probability=0.1),
    "sglang": Watermark("a", format="sglang", key_b="b"),
}
every_format = pytest.mark.parametrize("watermark", WATERMARKS.values(), ids=WATERMARKS)

can_fake = pytest.mark.skipif(torch.version.cuda is not None, reason="a CUDA build asks for real drivers here")


@every_format
@pytest.mark.parametrize("dtype", [torch.float32, torch.float16])
def test_a_step_on_fake_cuda_makes_one_small_copy_to_the_host(watermark, dtype):
    with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
        ids = torch.zeros(3, 50, dtype=torch.long, device="cuda")
        logits = torch.zeros(3, 1000, dtype=dtype, device="cuda")
        with Traffic() as traffic:
            scores = WatermarkProcessor(watermark)(ids, logits)
    assert (scores.device.type, scores.shape, scores.dtype) == ("cuda", (3, 1000), dtype)
    assert traffic.copies == [3 * (mark_of(watermark).options.longest_context + 1)]


@pytest.mark.parametrize("device", ["cuda", pytest.param("mps", marks=can_fake)])
@pytest.mark.parametrize("sampling", [{"do_sample": False}, {"temperature": 0.2}], ids=str)
def test_a_paced_step_without_kernels_copies_only_ids_to_the_host(watermark, device, sampling):
    mark = mark_of(Watermark(KEY, watermark.scheme, near_ties=0.3))
    chooser = Chooser(mark, 49, narrowing=Narrowing.of_settings(sampling))
    with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
        ids, logits = torch.zeros(3, 50, dtype=torch.long, device=device), torch.zeros(3, 1000, device=device)
        with Traffic() as traffic:
            assert chooser(ids, logits).device.type == device
    assert max(traffic.copies) == 3 * 50 if device == "cuda" else torch.float64 not in traffic.dtypes


@can_fake
@every_format
def test_detection_on_fake_cuda_stays_there(watermark, tokenizer):
    for rule in schemes.SCHEMES[watermark.scheme].rules:
        detector = Detector(watermark, tokenizer, rule)
        detector.detect_ids(torch.arange(20))  # Tables are built from real numbers.
        with FakeTensorMode(allow_non_fake_inputs=True), HostReads():
            ids = torch.zeros(3, 50, dtype=torch.long, device="cuda")
            with Traffic() as traffic:
                results = [*vars(detector.detect_ids(ids, torch.ones_like(ids))).values(), *detector.pivots(ids)]
        # Only the contexts go to the host, to be hashed where there are no kernels, and a few numbers for each row.
        assert ids.numel() not in traffic.copies
        assert {result.device.type for result in results} == {"cuda"}


def test_the_accelerators_search_for_repeats_agrees_with_the_cpus():
    hashes, eligible = torch.randint(30, (20, 60)) * 7919**4, torch.rand(20, 60) < 0.8
    assert torch.equal(positions.first_by_sorting(hashes, eligible), positions.first_by_packing(hashes, eligible))


def test_the_accelerators_check_for_a_repeated_context_agrees_with_the_cpus(monkeypatch):
    history = torch.randint(3, (200, 40))
    on_cpu = _is_repeated(history, history[:, -4:])
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    dense = _is_repeated(history, history[:, -4:])
    assert 0 < dense.sum() < 200
    assert torch.equal(dense, on_cpu)


@pytest.mark.parametrize("shape", [(40, 30), (3, 5000), (2, 1), (2, 0)])
def test_the_accelerators_classes_of_tokens_agree_with_the_cpus(tokenizer, monkeypatch, shape):
    settings = group_of(Detector(Watermark(KEY), tokenizer)).settings
    # Some ids are special or beyond the vocabulary, and some repeat from near or far.
    choices = torch.tensor([*range(300, 700), *[tokenizer.eos_token_id] * 30, 10**6])
    ids, mask = choices[torch.randint(len(choices), shape)], torch.arange(shape[1]) < 0.9 * shape[1]
    ids[0, shape[1] // 2 :] = tokenizer.eos_token_id
    finder = settings.find_positions
    given = settings.fitted_classes, settings.splitter, finder, ids, finder(ids, mask.expand(shape))
    on_cpu = token_classes(*given)
    monkeypatch.setattr(torch.Tensor, "is_cpu", False)
    assert torch.equal(token_classes(*given), on_cpu)


@can_fake
def test_fake_mps_never_holds_float64(watermark):
    detector = Detector(watermark, None)
    detector.detect_ids(torch.arange(20))
    with FakeTensorMode(allow_non_fake_inputs=True), HostReads(), Traffic() as traffic:
        ids = torch.zeros(3, 50, dtype=torch.long, device="mps")
        results = [*vars(detector.detect_ids(ids)).values(), *detector.pivots(ids)]
        results.append(WatermarkProcessor(watermark)(ids, torch.zeros(3, 1000, device="mps")))
    assert {result.device.type for result in results} == {"mps"}
    assert torch.float64 not in traffic.dtypes


@pytest.mark.parametrize("has_fp64", [True, False])
def test_an_xpu_without_float64_hands_its_work_to_the_cpu(monkeypatch, has_fp64):
    monkeypatch.setattr(torch.xpu, "get_device_properties", lambda _: SimpleNamespace(has_fp64=has_fp64))
    on_xpu = SimpleNamespace(is_cpu=False, device=torch.device("xpu"), cpu=lambda: "moved")
    assert tensors.with_float64(on_xpu) == (on_xpu if has_fp64 else "moved")
    scores = SimpleNamespace(
        dtype=torch.float64, to=lambda _: "float64", float=lambda: SimpleNamespace(to=lambda _: "float32")
    )
    assert tensors.result_on(on_xpu.device, scores) == ("float64" if has_fp64 else "float32")


def test_an_attached_call_needs_no_cummin(monkeypatch):
    """MPS has none before torch 2.8."""
    monkeypatch.setattr(torch.Tensor, "cummin", None)
    model = tiny_model("llama")
    Watermark(KEY).attach(model)
    assert model.generate(torch.tensor([[5, 6]]), do_sample=True, max_new_tokens=9).shape[1] > 2


@pytest.mark.parametrize("deferred_until", [None, 12])
def test_logits_are_checked_as_late_as_generate_waits_for_its_device(deferred_until):
    for length, is_last in ((10, False), (12, True)):
        check = LogitsCheck(deferred_until)
        check.watch(torch.tensor([torch.nan]))
        if deferred_until and not is_last:
            check(torch.zeros(1, length), None)
            check.watch(torch.tensor([0.0]))
        with pytest.raises(ValueError, match="NaN"):
            check(torch.zeros(1, length), None)


def test_a_deferred_stop_check_is_recognised(monkeypatch):
    deferred, seen = getattr(transformers.generation.utils, "DeferredStopCheck", None), []
    if deferred is None:
        pytest.skip("an older transformers")
    monkeypatch.setattr(deferred, "is_supported", lambda *_, **__: True)
    monkeypatch.setattr(torch, "Event", lambda **_: SimpleNamespace(record=lambda: None, synchronize=lambda: None))
    monkeypatch.setattr(placement.gpu, "may_be_used", lambda: True)
    monkeypatch.setattr(placement, "LogitsCheck", lambda until: seen.append(until) or LogitsCheck(until))
    tiny_model("llama").generate(
        torch.tensor([[5, 6]]), do_sample=True, max_new_tokens=9, watermarking_config=Watermark(KEY)
    )
    assert seen == [11]
