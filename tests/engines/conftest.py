"""These tests run the real engines, through `make test-engines`, and share no fixtures with the others."""

import os

os.environ.update(
    OMP_NUM_THREADS="1",
    TRITON_INTERPRET="1",
    CUDA_VISIBLE_DEVICES="",
    VLLM_TARGET_DEVICE="cpu",
    VLLM_NO_USAGE_STATS="1",
    VLLM_CPU_OMP_THREADS_BIND="nobind",
    VLLM_HOST_IP="127.0.0.1",
    GLOO_SOCKET_IFNAME="lo",
)

import pytest
from transformers import AutoTokenizer

from hf_watermark import Detector, Watermark
from tests.engines.servers import CHAT_MODEL
from tests.helpers import KEY, ROOT

os.environ.update(HF_WATERMARK_KEY=KEY, PYTHONPATH=str(ROOT))
pytest.register_assert_rewrite("tests.engines.customers")


@pytest.fixture(scope="session")
def tokenizer():
    return AutoTokenizer.from_pretrained(CHAT_MODEL)


@pytest.fixture(scope="session")
def detector(tokenizer):
    return Detector(Watermark(KEY), tokenizer)
