"""Runs each page's `bash` and then its `python` blocks in one empty folder, and compares its `text` blocks with that.

`console` blocks are for people.
"""

import os
import random
import re
import socket
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

import pytest

from hf_watermark import keys
from tests.helpers import ROOT, python
from tests.nginx import nginx_or_skip
from tests.relay import relaying

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"), ROOT / "model_cards" / "README.md"]
PORT = r"\b(?:800[01]|8080|9464)\b"
# Stops any server that is still running, and keeps the exported variables for the Python blocks.
FRAME = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{}\nenv -0 > .environment"


def blocks(page, languages="python|bash"):
    return re.findall(rf"^```(?:{languages})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


def with_free_ports(script):
    with ExitStack() as stack:
        probes = {
            port: stack.enter_context(socket.create_server(("127.0.0.1", 0))) for port in re.findall(PORT, script)
        }
        return re.sub(PORT, lambda port: str(probes[port[0]].getsockname()[1]), script)


def pattern_of(line):
    """Figures differ with the key and the machine. A single digit must agree, unless it is a p-value."""
    parts = re.split(r"\d[\d.,]*\d(?:e-\d+)?|\de-\d+|(?<=p = )\d", line.removesuffix("…").strip())
    return r"[\d.,e-]+".join(map(re.escape, parts))


@pytest.fixture(autouse=True)
def _seeded_keys(_repeatable, monkeypatch):
    """With random keys, an unmarked text would now and then be flagged."""
    generator = random.Random(0)
    monkeypatch.setattr(keys.secrets, "token_hex", lambda size: generator.randbytes(size).hex())


@pytest.mark.slow
def test_a_second_process_finds_the_text_of_the_readmes_first_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HF_WATERMARK_KEY")
    exec(blocks(ROOT / "README.md")[0], {})
    (command,) = [block for block in blocks(ROOT / "README.md", "console") if block.startswith("hf-watermark")]
    assert "story.txt: Watermark found" in python("-m", "hf_watermark", *command.split()[1:]).stdout


@pytest.mark.slow
@pytest.mark.parametrize("page", sorted(filter(blocks, PAGES)), ids=name)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    script, folders = "".join(blocks(page, "bash")), [str(Path(sys.executable).parent), os.environ["PATH"]]
    if "nginx" in script:
        nginx_or_skip()
    if "hf-watermark serve-model" in script:
        pytest.importorskip("transformers", "5.27", "serve-model needs transformers 5.27")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("no_proxy", "127.0.0.1,localhost")
    monkeypatch.delenv("HF_WATERMARK_KEY")
    with relaying() as folder, mock.patch.dict(os.environ, PATH=os.pathsep.join([folder, *folders])):
        command = ["bash", "-euo", "pipefail", "-c", FRAME.format(with_free_ports(script))]
        done = subprocess.run(
            command, input="", stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, timeout=900
        )
    assert done.returncode == 0, done.stdout
    exported = (entry.split("=", 1) for entry in Path(".environment").read_text().split("\0") if entry)
    with mock.patch.dict(os.environ, exported):
        exec("".join(blocks(page, "python")), {})

    printed = done.stdout + capsys.readouterr().out
    shown = [line for block in blocks(page, "text") for line in block.splitlines()]
    assert [line for line in shown if not re.search(pattern_of(line), printed)] == [], printed


def leads_somewhere(target, anchor):
    if not (anchor and target.exists()):
        return target.exists()
    text = target.read_text(encoding="utf-8")
    headings = (re.sub(r"[^\w -]", "", heading) for heading in re.findall(r"^#+ (.*)", text, re.M))
    return anchor in (heading.lower().replace(" ", "-") for heading in headings)


@pytest.mark.parametrize("page", sorted(PAGES), ids=name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https:)([^)#]*)(?:#([^)]+))?\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not leads_somewhere(page.parent / link[0] if link[0] else page, link[1])] == []


@pytest.mark.slow
def test_the_command_is_installed():
    done = subprocess.run([Path(sys.executable).with_name("hf-watermark"), "keygen"], capture_output=True, text=True)
    assert re.fullmatch(r"[0-9a-f]{64}\n", done.stdout)
