"""The steps after a leak, with derived keys."""

import html
import pickle
import unicodedata
from pathlib import Path

import pytest

from hf_watermark import Detector, Keyring, Watermark, derive_key
from tests.helpers import KEY, parse_jsonl, words
from tests.tools.service.helpers import EXPERT, TOKEN, ask, claims_of, upload, verify

RING = """
derive = ["acme", "café"]
[keys.old]
key_file = "old.key"
revoked = true
[keys.new]
key_file = "new.key"
slips = true
"""
WARNING = "anyone could have forged it"


@pytest.fixture
def ring(cli, model_folder):
    Path("old.key").write_text(KEY)
    Path("new.key").write_text(KEY + "2")
    Path("ring.toml").write_text(f"tokenizer = '{model_folder}'{RING}", encoding="utf-8")
    return Keyring.from_file("ring.toml")


@pytest.fixture
def texts(tokenizer):
    return [words(tokenizer, 70, Watermark(derive_key(secret, "acme"))) for secret in (KEY, KEY + "2")]


def test_results_say_which_entry_and_whether_it_is_revoked(ring, texts):
    found = [
        *ring.detect(texts),
        *pickle.loads(pickle.dumps(ring)).analyze(texts),
        *(ring.locate(one)[0] for one in texts),
    ]
    assert [(one.name, one.entry, one.revoked) for one in found] == [("acme", "old", True), ("acme", "new", False)] * 3
    assert (ring.detect("Words").entry, ring.detect("Words").revoked) == (None, False)


@pytest.mark.parametrize("command", ["detect", "locate"])
def test_the_terminal_the_rows_and_the_report_say_so(ring, texts, cli, command):
    for text, is_revoked in zip(texts, (True, False), strict=True):
        Path("a.txt").write_text(text)
        options = [command, "--keyring", "ring.toml", "a.txt"]
        out = cli(*options, "--html", "page.html", "--overwrite")[1]
        assert (WARNING in out) == (WARNING in Path("page.html").read_text()) == is_revoked
        assert parse_jsonl(cli(*options, "--json")[1])[0]["revoked"] == is_revoked


def test_the_public_learns_of_it_but_no_name(ring, texts, service, cli):
    client = service([TOKEN], public=True, detector=ring)
    reply = ask(client, texts[0])
    claims = claims_of(reply.json(), client)
    assert reply.json()["revoked"] and claims["revoked"] and WARNING in reply.json()["verdict"]
    assert not {"name", "entry"} & {*claims, *reply.json()} and "acme" not in reply.json()["verdict"]
    assert ask(client, texts[1], **EXPERT).json()["entry"] == "new"
    for name, content in {
        "reply": reply.text,
        "text": texts[0],
        "keys": client.get("/.well-known/jwks.json").text,
    }.items():
        Path(name).write_text(content)
    assert WARNING in cli("verify", "reply", "text", "--jwks", "keys")[1]


@pytest.mark.parametrize("lengths", [(70, 200), (200, 70)])
def test_with_passages_of_two_keys_the_warning_names_the_revoked_one(ring, tokenizer, service, cli, lengths):
    old, new = Watermark(derive_key(KEY, "café")), Watermark(derive_key(KEY + "2", "acme"))
    text = words(tokenizer, lengths[0], old) + words(tokenizer, 300, seed=1) + words(tokenizer, lengths[1], new, 2)
    Path("a.txt").write_text(text)
    client, out = service(detector=ring), cli("detect", "--keyring", "ring.toml", "a.txt", "--html", "page.html")[1]
    reply = ask(client, text).json()
    attested = verify(client, reply["receipt"], text.encode())["warning"]
    for told in (reply["warning"], reply["verdict"], attested, out, Path("page.html").read_text()):
        assert "The mark of the key café (entry old) has been revoked" in told
        assert "The mark of the key acme (entry new) is not affected" in told
    assert reply["verdict"].startswith("Watermark found, but it has been revoked") == (lengths[0] > lengths[1])


@pytest.mark.parametrize("public", [False, True])
def test_a_receipt_from_before_the_revocation_draws_a_warning(ring, texts, tokenizer, service, cli, public):
    Path("before.toml").write_text(Path("ring.toml").read_text().replace("revoked = true", ""))
    before, after = service(public=public, detector=Keyring.from_file("before.toml")), service(detector=ring)
    for text, is_revoked in zip(texts, (True, False), strict=True):
        page = f"<p>{html.escape(text)}</p>".encode()
        for content, reply in ((text.encode(), ask(before, text)), (page, upload(before, "a.html", page))):
            assert verify(before, reply.json()["receipt"], content)["warning"] is None
            result = verify(after, reply.json()["receipt"], content, name="a.html")
            assert result["is_valid"] and ("since the receipt was issued" in result["verdict"]) == is_revoked
            assert (WARNING in str(result["warning"])) == is_revoked
            assert ("acme" in result["verdict"]) != public

    Path("text").write_text(texts[0])
    Path("reply").write_text(ask(before, texts[0]).text)
    for client in (before, after):
        Path("keys").write_text(client.get("/.well-known/jwks.json").text)
        status, _, err = cli("verify", "reply", "text", "--jwks", "keys")
        assert (status, WARNING in err) == (0, client is after)

    lost = words(tokenizer, 70, mark := Watermark(KEY + "3"))
    receipt = ask(service(public=public, detector=Detector(mark, tokenizer)), lost).json()["receipt"]
    assert "cannot tell" in verify(after, receipt, lost.encode())["warning"]


@pytest.mark.parametrize("name", ["acme ", unicodedata.normalize("NFD", "café")])
def test_text_that_was_marked_under_a_slip_in_a_name_is_caught(ring, tokenizer, name):
    key = derive_key(KEY + "2", name.encode())
    assert ring.detect(words(tokenizer, 60, Watermark(key))).name == name
