import base64
import quopri
import random

import pytest

from tests.documents import mail, records

TEXT = "Привет, Ана. The café's ferry sails at six = eighteen hundred."


def multipart(*parts):
    return (
        b"Content-Type: multipart/mixed; boundary=x\n\n"
        + b"".join(b"--x\n" + part + b"\n" for part in parts)
        + b"--x--\n"
    )


def texts_of(name, content, **layout):
    return [record.error or record.text for record in records(name, content, **layout)]


@pytest.mark.parametrize("media_type", [b"message/rfc822", b"message/global"])
@pytest.mark.parametrize(
    ("name", "encode"), [(b"base64", base64.encodebytes), (b"Quoted-Printable ", quopri.encodestring)]
)
def test_a_forwarded_message_is_decoded_at_any_depth(media_type, name, encode):
    content = mail(TEXT, "quoted-printable", attached={"a.txt": b"Attached"})
    for _ in range(2):
        forwarded = b"Content-Type: %s\nContent-Transfer-Encoding: %s\n\n%s" % (media_type, name, encode(content))
        content = multipart(b"\nSee below.", forwarded)
        content = content.replace(b"=x\n", b"=%d\n" % len(content)).replace(b"--x", b"--%d" % len(content))
    assert texts_of("a.eml", content) == [f"See below.\n\nSee below.\n\n{TEXT}", "Attached"]


@pytest.mark.parametrize("name", ["12.emlx", "unnamed"])
@pytest.mark.parametrize("line_end", [b"\n", b"\r\n", b"\r"])
def test_apple_mail(name, line_end):
    message = b"Content-Transfer-Encoding: quoted-printable\n\n" + quopri.encodestring(TEXT.encode()) + b"\n"
    flags = b'<?xml version="1.0"?>\n<plist version="1.0"><dict><key>flags</key></dict></plist>\n'
    assert texts_of(name, (b"%-10d\n" % len(message) + message + flags).replace(b"\n", line_end)) == [TEXT]


def test_attachments_that_apple_mail_keeps_elsewhere_are_noted():
    message = multipart(b"\nBody", b"Content-Type: application/pdf\nX-Apple-Content-Length: 999\n\n")
    (record,) = records("1.partial.emlx", b"%d\n" % len(message) + message)
    assert record.text == "Body" and "other files" in record.notes[0].text


@pytest.mark.parametrize("charset", ["koi8-r", "cp1251", "utf-16", "shift_jis", "iso-2022-jp"])
@pytest.mark.parametrize("kind", ["plain", "html", "csv"])
def test_an_attachment_is_read_in_its_own_charset(charset, kind):
    head = f"Content-Type: text/{kind}; charset={charset}\n"
    head += "Content-Disposition: attachment\nContent-Transfer-Encoding: base64"
    content = ("text\n" * (kind == "csv") + "Привет всем").encode(charset)
    assert texts_of("a.eml", multipart(b"\nBody", head.encode() + b"\n\n" + base64.encodebytes(content))) == [
        "Body",
        "Привет всем",
    ]


@pytest.mark.parametrize("name", ["2026-January.txt", "list.mbox"])
@pytest.mark.parametrize("sender", ["ana at example.org ", "ana en example.org ", '"Ana B" at example.org'])
@pytest.mark.parametrize("count", [1, 3])
def test_mailmans_archives(name, sender, count):
    body = "Café at six.\nFrom here on Mon or Tue it sails.\n"
    head = (
        f"From {sender} Mon Jan  5 10:00:00 2026\nFrom: {sender} (Ana)\nContent-Transfer-Encoding: quoted-printable\n\n"
    )
    messages = (
        head.encode() + quopri.encodestring(body.encode(("utf-8", "latin-1")[n % 2])) + b"\n" for n in range(count)
    )
    assert texts_of(name, b"".join(messages)) == [body.strip()] * count


@pytest.mark.full
def test_a_picture_of_100_mib_costs_neither_the_body_nor_a_large_attachment():
    picture = b"\x89PNG" + random.Random(0).randbytes(2**20) * 100
    head = b"Content-Type: %s\nContent-Disposition: attachment\nContent-Transfer-Encoding: base64\n\n"
    attached = head % b"text/plain" + base64.encodebytes(b"Words. " * 400_000)
    body, text = records("a.eml", multipart(b"\nBody", head % b"image/png" + base64.encodebytes(picture), attached))
    assert (body.text, text.text) == ("Body", "Words. " * 400_000) and "picture" in body.notes[0].text


@pytest.mark.parametrize("encode", [base64.encodebytes, quopri.encodestring])
def test_an_archive_that_dropped_the_name_of_a_bodys_encoding_is_decoded(encode):
    message = b"\nFrom ana at example.org  Mon Jan  5 10:00:00 2026\nFrom: ana\n\n" + encode(TEXT.encode() * 4) + b"\n"
    found = records("list.txt", message * 2)
    assert [record.text for record in found] == [TEXT * 4] * 2 and "is decoded" in found[0].notes[0].text
    code = "a_rather_long_name_for_a_variable =\n    1\n" * 3 + "=" * 70 + "\n" + "=" * 70
    assert texts_of("a.eml", b"From: ana\n\n" + code.encode()) == [code]
