import base64
import json
import shutil
import textwrap
from pathlib import Path

import jwt
import pytest
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from hf_watermark.tools.service.access import MIB
from hf_watermark.tools.service.receipts import ReceiptSigner, SigningKeys
from tests import documents
from tests.helpers import FIXTURES, KEY, words
from tests.tools.service.helpers import ask, claims_of, upload, verify

TEXT = "Café au lait 🙂\nA second line"
VERIFY = ["verify", "receipt", "text", "--jwks", "jwks"]


def unpadded(text):
    return base64.urlsafe_b64decode(text + "==")


def encoded(value):
    return base64.urlsafe_b64encode(json.dumps(value).encode()).rstrip(b"=").decode()


@pytest.fixture
def receipt(cli, service):
    """Leaves the files that `VERIFY` names."""
    client = service()
    signed = ask(client, TEXT).json()["receipt"]
    Path("receipt").write_text(signed)
    Path("text").write_bytes(TEXT.encode())
    Path("jwks").write_bytes(client.get("/.well-known/jwks.json").content)
    return signed


def test_a_receipt_is_a_plain_ed25519_signature_by_the_published_key(receipt):
    (key,) = json.loads(Path("jwks").read_text())["keys"]
    assert set(key) == {"kty", "crv", "x", "kid", "use", "alg"}
    signed, _, signature = receipt.rpartition(".")
    Ed25519PublicKey.from_public_bytes(unpadded(key["x"])).verify(unpadded(signature), signed.encode())
    assert Path("signing.key").stat().st_mode & 0o777 == 0o600


def test_a_keys_id_is_the_thumbprint_of_rfc_8037(tmp_path):
    key = Ed25519PrivateKey.from_private_bytes(unpadded("nWGxne_9WmC6hEr0kuwsxERJxWl7MmkZcDusAxyuf2A"))
    pem = key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    (tmp_path / "key").write_bytes(pem)
    assert SigningKeys.open(tmp_path / "key").key_id == "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k"


def test_files_are_verified_as_people_save_them(cli, receipt):
    for saved in (receipt, json.dumps({"receipt": receipt}), textwrap.fill(receipt, 60) + "\r\n"):
        for encoding in ("utf-8", "utf-8-sig", "utf-16"):
            Path("receipt").write_bytes(saved.encode(encoding))
            Path("text").write_bytes(TEXT.encode(encoding))
            status, out, _ = cli(*VERIFY)
            assert (status, "found the text too short to say" in out) == (0, True)


@pytest.mark.parametrize(
    ("text", "cause"),
    [(TEXT + ".", "another text"), ("", "another text"), (TEXT + "\n", "line"), (TEXT.replace("\n", "\r\n"), "line")],
)
def test_another_text_is_refused(cli, receipt, text, cause):
    Path("text").write_bytes(text.encode())
    status, out, err = cli(*VERIFY)
    assert (status, out, cause in err) == (1, "", True)


def test_a_file_must_have_the_same_bytes(cli, receipt, service):
    Path("receipt").write_bytes(upload(service(), "a.txt", TEXT.encode()).content)
    assert cli(*VERIFY)[0] == 0
    Path("text").write_bytes(TEXT.encode("utf-16"))
    assert cli(*VERIFY)[0] == 1


def test_forged_receipts_are_refused(cli, receipt):
    head, body, signature = receipt.split(".")
    header, claims = json.loads(unpadded(head)), json.loads(unpadded(body)) | {"is_watermarked": True}
    public = json.loads(Path("jwks").read_text())["keys"][0]["x"]
    for forged in (
        f"{head}.{encoded(claims)}.{signature}",
        f"{encoded(header | {'alg': 'none'})}.{encoded(claims)}.",
        f"{encoded(header | {'kid': []})}.{body}.{signature}",
        jwt.encode(claims, unpadded(public), "HS256", {"kid": header["kid"]}),
        jwt.encode(claims, Ed25519PrivateKey.generate(), "EdDSA", {"kid": header["kid"]}),
        jwt.encode(claims, Ed25519PrivateKey.generate(), "EdDSA"),
        receipt[:-9],
        "é",
        "",
    ):
        Path("receipt").write_text(forged)
        assert cli(*VERIFY)[:2] == (1, "")


@pytest.mark.parametrize("change", ["restart", "replace", "name the old key", "name the old set"])
def test_receipts_outlive_the_signing_key(cli, receipt, change):
    old = SigningKeys.open(Path("signing.key"))
    if change == "replace":
        Path("signing.key").unlink()
    elif change.startswith("name"):
        SigningKeys.open(Path("new.key"), [Path("signing.key" if change.endswith("key") else "jwks")])
    keys = SigningKeys.open(Path("new.key" if change.startswith("name") else "signing.key"))
    assert (keys.key_id == old.key_id) == (change == "restart")
    Path("jwks").write_text(json.dumps(keys.jwks()))
    assert cli(*VERIFY)[0] == 0


def test_a_watermark_key_is_not_taken_for_a_signing_key_or_for_public_keys(cli, receipt):
    Path("jwks").write_text(KEY)
    status, _, err = cli("serve", "--port", 0, "--signing-key", "jwks")
    assert (status, "a key of their own" in err, Path("jwks").read_text()) == (2, True, KEY)
    assert cli(*VERIFY)[0] == 2


@pytest.mark.parametrize("audience", ["public", "expert"])
@pytest.mark.parametrize("version", [1, 2, 3])
def test_stored_receipts_verify(cli, audience, version):
    shutil.copytree(FIXTURES / f"receipt_v{version}", ".", dirs_exist_ok=True)
    status, out, _ = cli("verify", f"{audience}.jwt", "text.txt", "--jwks", "jwks.json", "--json")
    claims = json.loads(out)
    assert (status, claims["version"], claims["is_watermarked"]) == (0, version, True)
    assert ("p_value" in claims) == (audience == "expert")
    assert "found a watermark" in cli("verify", f"{audience}.jwt", "text.txt", "--jwks", "jwks.json")[1]


@pytest.mark.parametrize("public", [False, True])
def test_a_receipt_says_what_the_verdict_said_and_names_the_provider(service, tokenizer, marked, public):
    client, clean = service(public=public), words(tokenizer, 60)
    mail = documents.mail(clean, attached={"scan.png": b"\x89PNG"})
    cases = [
        ("a.txt", marked.encode(), "Watermark found.", "found a watermark of Acme <i>."),
        ("a.txt", clean.encode(), "No watermark found.", "found no watermark of Acme <i>."),
        ("a.txt", b"Few words", "Too short to say.", "too short to say whether it holds a watermark of Acme <i>."),
        ("a.eml", mail, "No watermark found in what was read.", "in what it read. The attachment 'scan.png' is not"),
    ]
    for name, content, headline, attested in cases:
        reply = upload(client, name, content).json()
        assert reply["verdict"].startswith(headline) and "Acme <i>’s model" in reply["verdict"]
        assert claims_of(reply, client)["provider"] == reply["provider"] == "Acme <i>"
        assert attested in verify(client, reply["receipt"], content)["verdict"]


def test_an_old_receipt_that_found_nothing_says_what_it_cannot_show(service, tmp_path):
    client = service()
    claims = claims_of(ask(client, TEXT).json(), client) | {"version": 2}
    for lacking, words_ in (((), "too short to say"), (("num_scored_tokens",), "does not say whether the text was")):
        old = {name: claims[name] for name in claims.keys() - {"too_short", "notes", "provider", *lacking}}
        signed = SigningKeys.open(tmp_path / "signing.key").sign(old)
        assert words_ in verify(client, signed, TEXT.encode())["verdict"]


def test_the_largest_file_and_the_largest_receipt_can_be_verified(service, tmp_path):
    client = service()
    content = documents.mail("Words", attached={"a.png": b"\x89PNG" + bytes(7_750_000)})
    reply = upload(client, "a.eml", content).json()
    assert len(content) > 9.98 * MIB and verify(client, reply["receipt"], content)["is_valid"]

    claims, signer = (
        claims_of(reply, client),
        ReceiptSigner(SigningKeys.open(tmp_path / "signing.key"), "", "", 0.1, ""),
    )
    span = {"start": 999_000, "end": 999_999, "p_value": 1e-5 / 3, "log_p_value": -100 / 3, "num_scored_tokens": 999}
    span |= {"repairs": ["invisible", "wrapping"], "name": "n" * 100, "entry": "e" * 50, "revoked": False}
    findings = {"is_watermarked": True, "spans": [span] * 20_000, "notes": ["🙂" * 400] * 50}
    assert verify(client, signer.receipt("file", claims["content_sha256"], findings), content)["is_valid"]
