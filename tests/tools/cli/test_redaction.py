"""However a key gets into a command's output, it is taken out."""

import html
import json
import re
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_watermark import Detector, Keyring, Watermark, derive_key
from hf_watermark._util.redaction import note_key, redacted, redacting_output
from tests.helpers import GENERATED, KEY, parse_jsonl, words, write_jsonl

PHRASE = 'Tom & Jerry\'s <"café"> opens at nine'


def shows(key, *texts):
    """Say whether any 16 characters of the key can be read, also across a page's tags."""
    plain = "".join([*texts, *(html.unescape(re.sub("<[^>]*>", "", text)) for text in texts)]).lower()
    forms = [key.lower(), json.dumps(key)[1:-1].lower()]
    return any(form[start : start + 16] in plain for form in forms for start in range(len(form) - 15))


@pytest.mark.parametrize("key", [GENERATED, PHRASE], ids=["generated", "phrase"])
@pytest.mark.parametrize("command", ["detect", "locate"])
def test_a_checked_text_that_holds_the_key(cli, model_folder, tokenizer, key, command):
    Path("k").write_text(key, encoding="utf-8")
    text = f"{words(tokenizer, 30, Watermark(key))} {key} {words(tokenizer, 90, Watermark(key), 1)} {key[5:30].upper()}"
    write_jsonl("a.jsonl", [{"id": key, "messages": [{"role": "assistant", "content": text}]}])
    options = [command, "a.jsonl", "--tokenizer", model_folder, "--key-file", "k", "--overwrite"]
    runs = [cli(*options), cli(*options, "--json", "--html", "a.html", "--shade-tokens")]
    runs += [cli(*options, "-o", name) for name in ("out.jsonl", "out.csv")]
    files = [Path(name).read_text(encoding="utf-8") for name in ("a.html", "out.jsonl", "out.csv")]
    assert [status for status, *_ in runs] == [0] * 4
    assert not shows(key, *files, *(part for _, *printed in runs for part in printed))
    assert "caf" not in files[2] or key == GENERATED
    (row,) = parse_jsonl(files[1])
    analysis = Detector(Watermark(key), tokenizer).analyze(text)
    assert row["is_watermarked"] and row["num_scored_tokens"] == analysis.whole.num_scored_tokens
    assert words(tokenizer, 30, Watermark(key)) in html.unescape(re.sub("<[^>]*>", "", files[0]))


def test_another_key_in_a_checked_folder_is_not_in_the_report(cli, model_folder):
    Path("acme.key").write_text(key := derive_key(KEY, "acme"))
    assert cli("detect", "acme.key", "--tokenizer", model_folder, "--html", "a.html")[0] == 0
    assert not shows(key, Path("a.html").read_text())


@pytest.mark.parametrize("key", [KEY, GENERATED], ids=["in use", "another"])
def test_a_key_file_that_is_read_as_a_table(cli, model_folder, key):
    Path("k.csv").write_text(f"{key}\n")
    Path("a.csv").write_text("text\nSome words.\n")
    for inputs in (["k.csv"], ["a.csv", "k.csv"]):
        status, out, err = cli("detect", *inputs, "--tokenizer", model_folder, "--json")
        assert status != 0 and "has no field" in err and not shows(key, out, err)


@pytest.mark.parametrize("key", [KEY, GENERATED], ids=["in use", "unknown"])
@pytest.mark.parametrize(
    "command",
    [
        "KEY",
        "detect KEY --tokenizer MODEL",
        "detect a.txt --tokenizer MODEL --ignore KEY",
        "detect a.txt --tokenizer MODEL --alpha KEY",
        "detect a.txt --tokenizer MODEL --context-width=KEY",
        "detect a.txt --tokenizer MODEL --key KEY",
        "detect a.txt --keyring KEY",
        "detect a.txt --tokenizer KEY",
        "detect a.txt --detector KEY",
        "generate Hello --model KEY",
        "generate --prompts KEY --model MODEL",
        "verify KEY a.txt --jwks KEY",
        "keygen KEY",
        "keygen --output KEY",
    ],
)
@pytest.mark.parametrize("debug", ["", "1"], ids=["", "traceback"])
def test_a_key_that_is_typed_in_place_of_something_else(cli, model_folder, monkeypatch, command, key, debug):
    monkeypatch.setenv("HF_WATERMARK_DEBUG", debug)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda *_, **__: pytest.fail("The Hub was asked."))
    Path("a.txt").write_text("Some words.")
    status, out, err = cli(*command.replace("KEY", key).replace("MODEL", model_folder).split())
    assert status != 0 and not shows(key, out, err)
    assert list(Path().iterdir()) == [Path("a.txt")]


@pytest.mark.parametrize(
    "call", [Detector.from_pretrained, Keyring.from_file, lambda key: Detector(Watermark(KEY), key)]
)
def test_python_neither_repeats_nor_looks_up_a_key_that_is_given_as_a_name(call):
    with pytest.raises(ValueError, match="in place of the name") as error:
        call(GENERATED)
    assert not shows(GENERATED, str(error.value))


def test_digests_that_name_records_and_files_stay(cli, model_folder):
    write_jsonl(f"{GENERATED}.jsonl", [{"id": GENERATED, "text": "Some words."}, {"text": None}])
    _, out, err = cli("detect", f"{GENERATED}.jsonl", "--tokenizer", model_folder, "--json")
    assert parse_jsonl(out)[0]["id"] == GENERATED and f"{GENERATED}.jsonl" in err


@given(st.text(), st.integers(0, 48), st.integers(16, 64), st.text())
def test_any_piece_goes_and_the_rest_stays_in_its_place(before, start, length, after):
    piece = GENERATED[start : start + length]
    with redacting_output():
        note_key(GENERATED)
        hidden = redacted(f"{before} {piece} {after}")
    assert hidden == f"{before} {'<secret>'.ljust(len(piece), '*')} {after}"
