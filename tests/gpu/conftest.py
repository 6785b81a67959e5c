"""`make test-gpu`: these tests need no network, and none of the others' fixtures. Without a GPU they use the CPU."""

import gc
import os

os.environ.update(HF_HUB_OFFLINE="1", GLOO_SOCKET_IFNAME="lo")

import pytest
import torch

from hf_watermark import Watermark
from hf_watermark.generation import gpu
from hf_watermark.generation.mark import mark_of
from tests.helpers import KEY, ROOT, SCHEMES

os.environ.update(
    HF_WATERMARK_KEY=KEY, PYTHONPATH=os.pathsep.join([str(ROOT / "src"), os.environ.get("PYTHONPATH", "")])
)


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton reports leaks at exit.


def pytest_report_header():
    return f"device: {torch.cuda.get_device_name() if torch.cuda.is_available() else 'the CPU, since there is no GPU'}"


@pytest.fixture(autouse=True)
def _seeded_and_with_kernels():
    torch.manual_seed(0)
    yield
    if torch.cuda.is_available():
        assert gpu.supports(mark_of(Watermark(KEY)).key, torch.device("cuda:0")), "the kernels are not in use"


@pytest.fixture(params=SCHEMES)
def watermark(request):
    return Watermark(KEY, request.param)
