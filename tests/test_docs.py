"""Runs each page's `bash` and then its `python` blocks in one empty folder, and compares its `text` blocks with that.

`console` blocks are for people.
"""

import os
import random
import re
import subprocess
import sys
from pathlib import Path
from unittest import mock

import pytest

from hf_watermark import keys
from tests.helpers import ROOT, SMOLLM, python, save_wordy_model
from tests.nginx import nginx_or_skip
from tests.ports import reserved_port
from tests.relay import relaying

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").glob("*.md"), ROOT / "model_cards" / "README.md"]
PORT = r"\b(?:800[01]|8080|9464)\b"
# P-values, counts of scored tokens, places in a text, ports, dates and times differ with the key and the machine.
VARYING = "|".join(
    [
        r"(?<=p = )\d(?:\.\d+)?(?:e-\d+)?",
        r"\d+(?= tokens scored)|(?<=tokens scored: )\d+",
        r"(?<=characters )\d+|(?<=\d to )\d+",
        PORT,
        r"\d{4}-\d\d-\d\d|\d\d:\d\d:\d\d",
    ]
)
# Stops any server that is still running, and keeps the exported variables for the Python blocks.
FRAME = "trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT\n{}\nenv -0 > .environment"


def blocks(page, languages="python|bash"):
    return re.findall(rf"^```(?:{languages})\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


def name(page):
    return str(page.relative_to(ROOT))


def with_free_ports(script):
    ports = {port: str(reserved_port()) for port in set(re.findall(PORT, script))}
    return re.sub(PORT, lambda port: ports[port[0]], script)


def is_printed(line, printed):
    """Every figure must agree, but for those that `VARYING` lists."""
    parts = re.split(VARYING, line.removesuffix("…").strip())
    pattern = r"\d[\d.:e-]*".join(map(re.escape, parts))
    return re.search(rf"(?<![\d.]){pattern}(?!\d)", printed) is not None


@pytest.mark.parametrize(
    ("shown", "printed", "agrees"),
    [
        ("found in 100% of the answers …", "It was found in 100% of the answers (5 of 5).", True),
        ("found in 100% of the answers …", "It was found in 0% of the answers (0 of 5).", False),
        ("2 of 202 texts flagged", "12 of 202 texts flagged", False),
        ("found (p = 2e-46, 146 tokens scored)", "found (p = 0.00012, 99 tokens scored)", True),
        ("answers (14 of 14).", "answers (13 of 14).", False),
    ],
)
def test_only_figures_that_vary_may_differ(shown, printed, agrees):
    assert is_printed(shown, printed) == agrees


@pytest.fixture(autouse=True)
def _seeded_keys(_repeatable, monkeypatch):
    """With random keys, an unmarked text would now and then be flagged."""
    generator = random.Random(0)
    monkeypatch.setattr(keys.secrets, "token_hex", lambda size: generator.randbytes(size).hex())


@pytest.mark.full
def test_a_second_process_finds_the_text_of_the_readmes_first_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("HF_WATERMARK_KEY")
    exec(blocks(ROOT / "README.md")[0], {})
    (command,) = [block for block in blocks(ROOT / "README.md", "console") if block.startswith("hf-watermark")]
    assert "story.txt: Watermark found" in python("-m", "hf_watermark", *command.split()[1:]).stdout


@pytest.mark.full
@pytest.mark.parametrize("page", sorted(filter(blocks, PAGES)), ids=name)
def test_the_code_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    script, folders = "".join(blocks(page, "bash")), [str(Path(sys.executable).parent), os.environ["PATH"]]
    if "nginx" in script:
        nginx_or_skip()
    if "hf-watermark serve-model" in script:
        pytest.importorskip("transformers", "5.27", "serve-model needs transformers 5.27")
    # No seed reaches a server's process, so its answers must be ones that cannot be missed. `evaluate` is just slow.
    if re.search("hf-watermark (serve-model|evaluate)", script):
        assert SMOLLM in script
        script = script.replace(SMOLLM, save_wordy_model(tmp_path / "wordy"))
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
    assert [line for line in shown if not is_printed(line, printed)] == [], printed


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


@pytest.mark.full
def test_the_command_is_installed():
    done = subprocess.run([Path(sys.executable).with_name("hf-watermark"), "keygen"], capture_output=True, text=True)
    assert re.fullmatch(r"[0-9a-f]{64}\n", done.stdout)
