"""A key that is probably not the one that was meant is refused, and old text can still be found under it."""

import os
import random
import stat
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from hf_watermark import Detector, GumbelMaxSampler, Keyring, Watermark, derive_key
from hf_watermark.keys import can_be_guessed
from tests.format_reference import native_pivot
from tests.helpers import GENERATED, KEY, parse_jsonl, words, write_jsonl

# Those that a key file or a variable can hold. Both are read without the white space around them.
ODD_IN_FILES = {
    "secrets/mark.key": "from_file",
    "/run/secrets/watermark": "from_file",
    "~/k": "from_file",
    r"C:\keys\m": "from_file",
    "hunter2": "guessed",
    "passwordpassword": "guessed",
    "0" * 64: "guessed",
    f"HF_WATERMARK_KEY={GENERATED}": "NAME=value",
    f"export HF_WATERMARK_KEY='{GENERATED}'": "NAME=value",
    f'"{GENERATED}"': "quotes",
    GENERATED[1:]: "shorter or longer",
    GENERATED.upper(): "capital",
    f"{GENERATED[:30]}O{GENERATED[31:]}": "stray",
}
ODD = ODD_IN_FILES | dict.fromkeys([f"{GENERATED}\n", f" {KEY}", f"\ufeff{KEY}"], "white space")


@pytest.mark.parametrize(("key", "cause"), ODD.items(), ids=range(len(ODD)))
def test_an_odd_string_is_refused_and_its_bytes_give_the_mark_that_it_had(key, cause, tokenizer):
    calls = [
        Watermark,
        GumbelMaxSampler,
        lambda key: derive_key(key, "a"),
        lambda key: Keyring.derived(key, ["a"], tokenizer),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"{cause}.*as bytes") as error:
            call(key)
        assert key not in str(error.value)
        call(key.encode())
    pivot = GumbelMaxSampler(key.encode()).pivot(torch.tensor(9), torch.arange(4))
    assert pivot.item() == native_pivot(key, "gumbel", 4, [0, 1, 2, 3], 9)


def test_the_name_of_any_file_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("where I keep my secret").write_text(KEY)
    with pytest.raises(ValueError, match="from_file"):
        Watermark("where I keep my secret")


@pytest.mark.parametrize(
    "key",
    [
        "q1/Xv+Zk0pLm3/N8rT5yWb2cD9eF6gH4iJ7kA0sU1oE=",
        "/Xv9Zk0pLm3/N8rT5yWb2cD9",
        "c2VjcmV0a2V5c2VjcmV0a2V5MQ==",
        "my long secret key phrase",
        KEY * 150,
        f"{KEY}\0!",
    ],
    ids=range(6),
)
def test_a_sound_string_is_the_same_key_as_its_bytes(key):
    assert Watermark(key) == Watermark(key.encode()) != Watermark(KEY)


@given(st.integers(0, 2**32), st.sampled_from([8, 16, 32]))
def test_no_random_secret_is_taken_for_a_guessable_one(seed, size):
    assert not can_be_guessed(random.Random(seed).randbytes(size).hex())


def test_bytes_need_not_be_text_but_must_be_there():
    assert Watermark(b"\xff\xfe") != Watermark(b"\xff\xfd")
    assert Watermark(b"123", format="vllm") == Watermark(123, format="vllm")
    with pytest.raises(ValueError, match="No key"):
        Watermark(b"")


@pytest.mark.parametrize(("key", "cause"), ODD_IN_FILES.items(), ids=range(len(ODD_IN_FILES)))
def test_a_stored_odd_key_is_refused_by_the_command_until_it_is_called_exact(key, cause, cli, model_folder, tokenizer):
    Path("k").write_text(f"{key}\n")
    Path("a.txt").write_text(words(tokenizer, 40, Watermark(key.encode())))
    ring = f'tokenizer = "{model_folder}"\n[keys.old]\nkey_file = "k"\n'
    Path("ring.toml").write_text(ring)
    Path("exact.toml").write_text(f"{ring}exact_key = true\n")
    by_file, by_ring = ["--tokenizer", model_folder, "--key-file", "k"], ["--keyring", "ring.toml"]
    for options in (by_file, by_ring):
        status, out, err = cli("detect", "a.txt", *options)
        assert (status, out, cause in err, GENERATED[5:25] in err.lower()) == (2, "", True, False)
    for options in ([*by_file, "--exact-key"], [*by_ring, "--exact-key"], ["--keyring", "exact.toml"]):
        assert "Watermark found" in cli("detect", "a.txt", *options)[1]


def test_a_saved_detector_opens_with_its_odd_key_but_no_command_marks_with_it(cli, model_folder, tokenizer):
    Detector(Watermark(b"hunter2"), tokenizer).save_pretrained("saved")
    assert Detector.from_pretrained("saved", "hunter2").watermark == Watermark(b"hunter2")
    with pytest.raises(ValueError, match=r"Wrong key.*white space"):
        Detector.from_pretrained("saved", "hunter2\n")
    Path("k").write_text("hunter2")
    status, _, err = cli("generate", "Hello", "--model", model_folder, "--detector", "saved", "--key-file", "k")
    assert (status, "guessed" in err) == (2, True)


def test_a_created_key_file_is_private_and_is_never_replaced(tmp_path):
    first = Watermark.from_file(tmp_path / "mark.key", create=True)
    assert stat.S_IMODE((tmp_path / "mark.key").stat().st_mode) == 0o600
    assert first == Watermark.from_file(tmp_path / "mark.key", create=True) == Watermark(tmp_path / "mark.key")
    assert first != Watermark.from_file(tmp_path / "other.key", create=True)
    (tmp_path / "empty.key").touch()
    with pytest.raises(ValueError, match="alone"):
        Watermark.from_file(tmp_path / "empty.key", create=True)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["empty.key", "mark.key", "other.key"]


def test_racers_that_have_all_found_no_file_get_one_key(tmp_path, monkeypatch):
    barrier, link = threading.Barrier(6), os.link
    monkeypatch.setattr(os, "link", lambda *paths: (barrier.wait(30), link(*paths)))
    with ThreadPoolExecutor(6) as pool:
        watermarks = list(pool.map(lambda _: Watermark.from_file(tmp_path / "mark.key", create=True), range(6)))
    assert watermarks == [Watermark(tmp_path / "mark.key")] * 6
    assert list(tmp_path.iterdir()) == [tmp_path / "mark.key"]


def test_a_key_file_is_created_on_a_drive_without_hard_links(tmp_path, monkeypatch):
    def refuse(*_):
        raise PermissionError

    monkeypatch.setattr(os, "link", refuse)
    assert Watermark.from_file(tmp_path / "mark.key", create=True) == Watermark(tmp_path / "mark.key")
    assert list(tmp_path.iterdir()) == [tmp_path / "mark.key"]


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        ("missing/mark.key", {}, "Cannot make the key file"),
        (GENERATED, {}, "in place of the name"),
        ("mark.key", {"format": "vllm"}, "native"),
        ("mark.key", {"create": "false"}, "True or False"),
    ],
)
def test_no_key_file_is_created_by_mistake(name, options, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=cause) as error:
        Watermark.from_file(name, **{"create": True} | options)
    assert (list(tmp_path.iterdir()), name in str(error.value)) == ([], False)


@pytest.mark.parametrize("command", ["detect k --tokenizer MODEL", "keygen --derive a", "generate Hi --model MODEL"])
def test_two_key_variables_must_agree(command, cli, model_folder, monkeypatch):
    monkeypatch.setenv("HF_WATERMARK_KEY_FILE", "k")
    for content, status in ((GENERATED, 2), (KEY, 0)):
        Path("k").write_text(content)
        options = ["--max-new-tokens", 2] if command.startswith("generate") else []
        done = cli(*command.replace("MODEL", model_folder).split(), *options)
        assert (done[0], "different keys" in done[2]) == (status, status == 2)


@pytest.mark.parametrize("name", ["acme ", "\u00a0acme", "\ufeffacme", "cafe\u0301"])
def test_no_text_is_marked_under_a_name_that_looks_like_another(name, cli, model_folder, tokenizer):
    with pytest.raises(ValueError, match="Strip and compose"):
        derive_key(KEY, name)
    for command in (["keygen"], ["generate", "Hello", "--model", model_folder]):
        status, out, err = cli(*command, "--derive", name)
        assert (status, out, "Strip and compose" in err) == (2, "", True)
    text = words(tokenizer, 40, Watermark(derive_key(KEY, name.encode())))
    assert Keyring.derived(KEY, [name, "acme", "café"], tokenizer).detect(text).name == name


def test_a_record_with_a_decomposed_name_gets_an_error_row(cli, model_folder):
    write_jsonl("a.jsonl", [{"prompt": "Hello", "who": name} for name in ("cafe\u0301", "café")])
    options = ["--prompts", "a.jsonl", "--derive-field", "who", "--max-new-tokens", 2, "--json"]
    status, out, _ = cli("generate", "--model", model_folder, *options)
    refused, marked = parse_jsonl(out)
    assert (status, "composed" in refused["error"], marked["name"]) == (1, True, "café")
