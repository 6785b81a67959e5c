"""Ranks that share a sequence choose the same tokens, and all others stay independent."""

import json
from types import SimpleNamespace
from unittest import mock

import pytest
import torch

from hf_watermark import Watermark
from hf_watermark.generation import batch
from tests.helpers import KEY, ROOT, is_marked, launcher, python, small_batches, tiny_model


@pytest.mark.full
def test_two_real_processes(tmp_path):
    small_batches()
    tiny_model("llama").save_pretrained(tmp_path)
    python(*launcher("torchrun"), "-m", "tests.generation.two_ranks", tmp_path, cwd=ROOT)
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert len(first) == 10
    assert {name: first[name] == second[name] for name in first} == {name: name.startswith("shared") for name in first}
    assert first["own: FSDP"][:4] != second["own: FSDP"][:4]
    assert is_marked(Watermark(KEY), [*first.values(), *second.values()])


def test_a_sharded_model_whose_ranks_cannot_be_found_is_refused(monkeypatch):
    model = tiny_model("llama")
    monkeypatch.setattr(type(model), "tp_size", 2, raising=False)
    monkeypatch.setattr(batch.distributed, "is_initialized", lambda: True)
    with pytest.raises(RuntimeError, match="different tokens"):
        batch.fresh_nonce(model)


def test_data_parallel_wrappers_are_told_what_to_attach_to():
    distributed = torch.nn.parallel.DistributedDataParallel
    for wrapper in (torch.nn.DataParallel(tiny_model("llama")), distributed.__new__(distributed)):
        with pytest.raises(TypeError, match=r"Attach to its \.module"):
            Watermark(KEY).attach(wrapper)


def test_the_shared_nonce_lies_on_the_ranks_own_gpu(monkeypatch):
    model, places = torch.nn.Module(), []
    model.parameters = lambda: [SimpleNamespace(device=torch.device(name)) for name in ("cpu", "cuda:3")]
    monkeypatch.setattr(batch, "_groups_sharing", lambda _: [("cuda", None)])
    monkeypatch.setattr(batch, "distributed", mock.Mock())
    monkeypatch.setattr(torch, "tensor", lambda nonce, device: places.append(device) or nonce)
    batch.fresh_nonce(model)
    assert places == [torch.device("cuda:3")]
