"""The hooks and fixtures that all tests share."""

import os

import torch

os.environ.setdefault("TRITON_INTERPRET", str(int(not torch.cuda.is_available())))  # Before anything imports Triton.

import functools
import gc
import hashlib
import shutil
import types

import hypothesis
import pytest
from huggingface_hub import constants
from transformers import AutoModelForCausalLM, AutoTokenizer

from hf_watermark import Watermark, keys
from hf_watermark.detection import pretrained
from tests import browsing, local_hub
from tests.helpers import CHAT_TEMPLATE, DISTILGPT2, GPT2, KEY, SCHEMES, tiny_model

hypothesis.settings.register_profile("quick", derandomize=True, deadline=None, max_examples=60, database=None)
hypothesis.settings.load_profile("quick")

hashlib.scrypt = functools.cache(hashlib.scrypt)
_load_once = functools.cache(pretrained.load_tokenizer)


def pytest_collection_modifyitems(items):
    for item in items:
        if "browser" in item.fixturenames:
            item.add_marker(pytest.mark.full)
    gc.freeze()  # Continuous batching collects garbage at every stop, and need not search all that was imported.


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton reports leaks at exit.


@pytest.fixture(autouse=True)
def _repeatable(monkeypatch, tmp_path_factory):
    torch.manual_seed(0)
    monkeypatch.setenv("HF_WATERMARK_KEY", KEY)
    for variable in ("KEY_B", "NEAR_TIES", "COLD_BELOW", "GRACE_TOKENS"):
        monkeypatch.delenv(f"HF_WATERMARK_{variable}", raising=False)
    monkeypatch.setenv("XDG_CONFIG_HOME", str(tmp_path_factory.getbasetemp() / "settings"))
    # With one salt, a key's slow fingerprint is computed once.
    monkeypatch.setattr(keys, "secrets", types.SimpleNamespace(token_bytes=bytes, token_hex=keys.secrets.token_hex))


@pytest.fixture(params=SCHEMES)
def watermark(request):
    return Watermark(KEY, request.param)


@pytest.fixture(scope="session")
def tokenizer():
    return AutoTokenizer.from_pretrained(GPT2, pad_token="<|endoftext|>", padding_side="left")


@pytest.fixture(scope="session")
def distilgpt2():
    return AutoModelForCausalLM.from_pretrained(DISTILGPT2)


@pytest.fixture(scope="session")
def model():
    """A small random model with GPT-2's vocabulary."""
    return tiny_model("gpt2", vocab_size=50257, eos_token_id=50256, pad_token_id=50256)


@pytest.fixture(scope="session")
def model_folder(model, tokenizer, tmp_path_factory):
    folder = tmp_path_factory.mktemp("model")
    model.save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    return str(folder)


@pytest.fixture(scope="session")
def chat_folder(model_folder, tmp_path_factory):
    folder = shutil.copytree(model_folder, tmp_path_factory.mktemp("chat") / "model")
    (folder / "chat_template.jinja").write_text(CHAT_TEMPLATE)
    return str(folder)


@pytest.fixture(scope="session")
def chat_tokenizer(chat_folder):
    return _load_once(chat_folder)


@pytest.fixture
def cli(capsys, monkeypatch, tmp_path, model_folder, chat_folder):
    """Run the command in this process, in an empty folder. Returns (status, standard output, standard error)."""
    from hf_watermark.tools.cli.app import main

    monkeypatch.chdir(tmp_path)
    # Loading a tokenizer would be most of a command's time.
    load, fixed = pretrained.load_tokenizer, (model_folder, chat_folder)
    monkeypatch.setattr(pretrained, "load_tokenizer", lambda name: (_load_once if name in fixed else load)(name))

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        assert KEY not in out + err
        return stop.value.code, out, err

    return run


@pytest.fixture
def hub(monkeypatch, tmp_path):
    """Point huggingface_hub at a Hub on loopback, in this process and in those that it starts."""
    with local_hub.serve() as server:
        monkeypatch.setattr(constants, "ENDPOINT", server.url)
        monkeypatch.setattr(
            constants, "HUGGINGFACE_CO_URL_TEMPLATE", server.url + "/{repo_id}/resolve/{revision}/{filename}"
        )
        monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "hub-cache"))
        monkeypatch.setenv("HF_ENDPOINT", server.url)
        monkeypatch.setenv("HF_HUB_CACHE", str(tmp_path / "hub-cache"))
        monkeypatch.setenv("HF_TOKEN", local_hub.TOKEN)
        yield server


@pytest.fixture(scope="module")
def browser():
    chromium, driver = shutil.which("chromium"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("needs Debian's chromium and chromium-driver, which `make browser` installs")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking disable-component-update"
    for flag in [*flags.split(), "disable-sync", *["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)]:
        options.add_argument(f"--{flag}")
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as window:
        yield window


@pytest.fixture(params=browsing.WIDTHS)
def screen(browser, request):
    """The browser, at a desktop's width and at a phone's."""
    with browsing.at_width(browser, browsing.WIDTHS[request.param]):
        yield browser
