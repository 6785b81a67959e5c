from pathlib import Path

import pytest

from hf_watermark import Watermark, derive_key
from hf_watermark.detection import pipeline
from tests.helpers import KEY, parse_jsonl, words, write_jsonl

OLD = KEY + "-old"
RING = """
tokenizer = "{tokenizer}"

[keys.2025]
detector = "saved"
key_file = "old.key"

[keys.served]
format = "vllm"
key_env = "SERVED_KEY"

[keys.customers]
key_env = "HF_WATERMARK_KEY"
derive = ["<acme>"]
derive_file = "names.txt"
"""


@pytest.fixture
def files(cli, model_folder, tokenizer, monkeypatch):
    monkeypatch.setenv("SERVED_KEY", "12345")
    Path("ring").mkdir()
    for name, content in {"old.key": OLD, "new.key": KEY, "names.txt": "globex\r\n\r\n7\r\n"}.items():
        Path("ring", name).write_text(content)
    Path("ring/ring.toml").write_text(RING.format(tokenizer=model_folder), encoding="utf-16")
    cli("save", "ring/saved", "--tokenizer", model_folder, "--key-file", "ring/old.key")
    marks = [Watermark(OLD), Watermark(12345, format="vllm"), Watermark(derive_key(KEY, "<acme>")), Watermark(KEY)]
    texts = [words(tokenizer, 70, mark, seed) for seed, mark in enumerate(marks)]
    write_jsonl("texts.jsonl", ({"text": text} for text in texts))
    Path("essay.txt").write_text(texts[0] + texts[2])


def names(cli, *arguments):
    status, out, err = cli(*arguments, "--json")
    assert status == 0, err
    return [result["name"] for result in parse_jsonl(out)]


def test_several_key_files_and_a_keyring_name_the_key(cli, files, model_folder):
    both = ["texts.jsonl", "--key-file", "ring/old.key", "--key-file", "ring/new.key"]
    expected = ["ring/old.key", None, None, "ring/new.key"]
    assert names(cli, "detect", "--tokenizer", model_folder, *both) == expected
    assert names(cli, "locate", "--detector", "ring/saved", *both) == expected
    assert "more than once" in cli("save", "more", "--tokenizer", model_folder, *both[1:])[2]
    assert names(cli, "detect", "texts.jsonl", "--keyring", "ring/ring.toml") == ["2025", "served", "<acme>", None]

    out = cli("locate", "essay.txt", "--keyring", "ring/ring.toml", "--html", "page.html")[1]
    assert 0 < out.index("with the key 2025") < out.index("with the key <acme>")
    assert "&lt;acme&gt;" in Path("page.html").read_text()
    assert (
        "also an input"
        in cli("detect", "essay.txt", "--keyring", "ring/ring.toml", "-o", "ring/old.key", "--overwrite")[2]
    )


@pytest.mark.full
def test_generate_and_keygen_derive(cli, files, model_folder):
    assert cli("keygen", "--derive", "globex", "-o", "globex.key")[0] == 0
    assert Path("globex.key").read_text() == derive_key(KEY, "globex") + "\n"
    write_jsonl("prompts.jsonl", [{"prompt": "Hello", "who": who} for who in ("globex", 7, None, "<acme>")])
    command = ["generate", "--model", model_folder, "--prompts", "prompts.jsonl", "--max-new-tokens", 60, "--seed", 0]
    assert cli(*command, "--derive-field", "who", "-o", "each.jsonl")[0] == 1
    assert cli(*command, "--derive", "7", "-o", "all.jsonl")[0] == 0
    written = [
        line for name in ("each", "all") for line in parse_jsonl(Path(f"{name}.jsonl").read_text()) if "text" in line
    ]
    found = names(cli, "detect", write_jsonl("both.jsonl", written), "--keyring", "ring/ring.toml")
    assert found == [line["name"] for line in written] == ["globex", "7", "<acme>", "7", "7", "7", "7"]


def test_resuming_notices_a_changed_ring(cli, files, monkeypatch):
    command = ["detect", "texts.jsonl", "--keyring", "ring/ring.toml", "-o", "out.csv"]
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "verdicts", lambda *_, **__: 1 / 0)
        cli(*command)
    with monkeypatch.context() as patch:
        patch.setenv("SERVED_KEY", "54321")
        assert "another key" in cli(*command)[2]
    Path("ring/names.txt").write_text("globex\n7\n8")
    assert "other settings (keyring)" in cli(*command)[2]
    Path("ring/names.txt").write_text("globex\n7")
    assert cli(*command)[0] == 0
    assert (
        Path("out.csv")
        .read_text()
        .splitlines()[0]
        .endswith("error,repairs,name,passages,notes,entry,revoked,too_short,marked_share")
    )


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (KEY, "not a keyring"),
        (f'[keys.a]\nkey = "{KEY}"', "holds no key"),
        (f'[keys.a]\nkey_env = "{KEY}"', "not set"),
        (f'[keys.a]\nkey_file = "{KEY}"', "Cannot read"),
        (f"[keys.a]\n{KEY} = 1", "unknown setting"),
        ("[keys.a]\nrule = 'log'", "say where its key is"),
        ("[keys.v1.5]\nrule = 'log'", "needs quotes"),
        ("[keys.a]\nderive = 'acme'", "a list"),
        ("alpha = 0.01", "must name its keys"),
        ("key_env = 'HF_WATERMARK_KEY'\n[keys.a]\n[keys.b]", "same key and settings"),
    ],
    ids=range(10),
)
def test_a_slip_in_a_keyring_is_named_and_shows_no_key(cli, model_folder, content, cause):
    Path("ring.toml").write_text(content)
    status, _, err = cli("detect", "ring.toml", "--keyring", "ring.toml", "--tokenizer", model_folder)
    assert (status, cause in err) == (2, True), err
