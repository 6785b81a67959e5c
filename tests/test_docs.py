"""Runs each page's `python` and `bash` blocks, in order, in one empty folder. `console` blocks are for people."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from tests.helpers import ROOT
from tests.relay import relaying

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"), ROOT / "model_cards" / "README.md"]


def blocks(page):
    return re.findall(r"^```(python|bash)\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(filter(blocks, PAGES)), ids=name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    torch.manual_seed(0)
    script = "".join(code for language, code in blocks(page) if language == "bash")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    script = f"trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n{script}"
    with relaying() as folder:
        monkeypatch.setenv("PATH", f"{folder}{os.pathsep}{os.environ['PATH']}")
        done = subprocess.run(
            ["bash", "-euo", "pipefail", "-c", script], input="", capture_output=True, text=True, timeout=400
        )
    assert done.returncode == 0, done.stderr
    exec("".join(code for language, code in blocks(page) if language == "python"), {})


@pytest.mark.parametrize("page", sorted(PAGES), ids=name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https:)([^)#]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


@pytest.mark.slow
def test_the_command_is_installed():
    done = subprocess.run([Path(sys.executable).with_name("hf-watermark"), "keygen"], capture_output=True, text=True)
    assert re.fullmatch(r"[0-9a-f]{64}\n", done.stdout)
