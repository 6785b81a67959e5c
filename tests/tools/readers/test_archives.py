import bz2
import csv
import gzip
import io
import json
import lzma
import random
import re
import stat
import tarfile
import tracemalloc
import zipfile
from functools import partial
from pathlib import Path

import pytest

from hf_watermark.tools.corpus.results_file import ResultsFile
from hf_watermark.tools.readers import rows
from hf_watermark.tools.readers import rows as unpacking
from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout
from tests import documents
from tests.documents import mail, mailbox, records, tarred, zipped
from tests.helpers import python

HAND_INS = {
    "ana/essay.docx": documents.docx("By Ana"),
    "bo/rows.jsonl": b'{"text": "One"}\n{"text": "Two", "id": "own"}',
    "cé.txt": b"Plain",
    "__MACOSX/a.txt": b"No",
    "ana/.hidden": b"No",
    ".git/config": b"No",
}
EXPECTED = [("/ana/essay.docx", "By Ana"), ("/bo/rows.jsonl:1", "One"), ("own", "Two"), ("/cé.txt", "Plain")]
PACKERS = {
    "a.zip": zipped,
    "stored.zip": lambda members: zipped(members, zipfile.ZIP_STORED),
    "bzip2.zip": lambda members: zipped(members, zipfile.ZIP_BZIP2),
    "lzma.zip": lambda members: zipped(members, zipfile.ZIP_LZMA),
    "a.tar": tarred,
    "a.tgz": lambda members: gzip.compress(tarred(members)),
    "a.tar.bz2": lambda members: bz2.compress(tarred(members)),
    "a.tar.xz": lambda members: lzma.compress(tarred(members)),
    "a.tar.zst": lambda members: unpacking.zstd.compress(tarred(members)),
}
NESTED = zipped(
    {
        "box.mbox": mailbox(
            mail(
                "One\nFrom here", "8bit", attached={"a.docx": documents.docx("Inline"), "b.zip": zipped({"c": "Deep"})}
            ),
            mail("Two"),
        ),
        "damaged.pdf": b"%PDF-",
        **{f"more/{number}.txt": f"Text {number}" for number in range(5)},
    }
)


def read(name, content, **layout):
    return [(record.id.removeprefix(name), record.error or record.text) for record in records(name, content, **layout)]


@pytest.mark.parametrize("name", PACKERS)
def test_an_archive_is_read_like_a_folder_under_any_name(name):
    assert read(name, PACKERS[name](HAND_INS)) == read("upload", PACKERS[name](HAND_INS)) == EXPECTED


@pytest.mark.parametrize("name", ["a.zip", "bzip2.zip", "a.tgz"])
def test_a_large_member_is_read_whole(name, monkeypatch):
    monkeypatch.setattr("hf_watermark.tools.readers.reading._IN_MEMORY", 100)
    assert read(name, PACKERS[name]({"a": b"word " * 999})) == [("/a", "word " * 999)]


def test_a_stated_format_is_that_of_the_members():
    assert read("a.zip", zipped({"a": "One\nTwo"}), input_format="lines") == [("/a:1", "One"), ("/a:2", "Two")]


def test_messages_and_their_attachments_are_records():
    found = records("a.zip", NESTED)
    assert [(record.id, record.text) for record in found[:4]] == [
        ("a.zip/box.mbox/1", "One\nFrom here"),
        ("a.zip/box.mbox/1/a.docx", "Inline"),
        ("a.zip/box.mbox/1/b.zip/c", "Deep"),
        ("a.zip/box.mbox/2", "Two"),
    ]
    assert "'photo.png' is not read" in found[3].notes[0].text
    assert read("inbox", mailbox(mail("One"), mail("Two"))) == [("/1", "One"), ("/2", "Two")]


def test_a_mail_with_only_attachments_still_names_those_that_are_not_read():
    (record,) = records("a.eml", mail("", attached={"é.txt": b"Words", "scan.png": b"\x89PNG"}))
    assert (record.id, record.text) == ("a.eml/é.txt", "Words") and "scan.png" in record.notes[0].text


def test_no_path_is_written_and_no_link_followed(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("private").write_text("Private")
    link, entry = zipfile.ZipInfo("link"), tarfile.TarInfo("link")
    link.external_attr, entry.type, entry.linkname = stat.S_IFLNK << 16, tarfile.SYMTYPE, str(tmp_path / "private")
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        archive.addfile(entry)
    assert "link" in read("a.tar", file.getvalue())[0][1]
    assert "link" in read("a.zip", zipped({link: entry.linkname}))[0][1]
    for pack in (zipped, tarred):
        assert [text for _, text in read("a", pack({f"{tmp_path}/out": b"A", "../out": b"B"}))] in (
            ["A", "B"],
            ["B", "A"],
        )
    assert [path.name for path in tmp_path.iterdir()] == ["private"]


def test_an_encrypted_or_damaged_member_costs_only_its_own_row():
    members = {"a": b"First", "b": b"Second", "c": b"Third"}
    plain = zipped(members, zipfile.ZIP_STORED)
    encrypted = bytearray(plain)
    encrypted[plain.index(b"PK\x01\x02", plain.index(b"PK\x01\x02") + 1) + 8] |= 1
    bad_header = bytearray(tarred(members))
    bad_header[1024] ^= 1
    for content, cause in (
        (plain.replace(b"Second", b"SeconD"), "damaged"),
        (encrypted, "encrypted"),
        (bad_header, "damaged"),
    ):
        first, second, third = (text for _, text in read("a", bytes(content)))
        assert (first, third) == ("First", "Third") and cause in second
    assert "cut short" in read("a.tar", tarred(members)[:2048])[-1][1]


@pytest.mark.parametrize("pack", [zipped, tarred])
def test_the_limits_on_members_and_nesting(pack, monkeypatch):
    content = b"Words"
    for _ in range(7):
        inner, content = content, pack({"a": content})
    assert read("a", inner)[0][1] == "Words" and "limit of 6 other files" in read("a", content)[0][1]
    monkeypatch.setattr(unpacking, "MAX_MEMBERS", 3)
    assert read("a", pack(dict.fromkeys("abcd", b"Words"))) == [
        ("", "it holds more than the limit of 3 files. Split it.")
    ]


def lying_zip():
    """One bzip2 member that states 9 bytes, and has 2 GiB."""
    packed = bz2.compress(bytes(2**25)) * 64
    content = bytearray(zipped({"a": packed}, zipfile.ZIP_STORED))
    central = content.rindex(b"PK\x01\x02")
    content[8] = content[central + 10] = zipfile.ZIP_BZIP2
    content[central + 24 : central + 28] = (9).to_bytes(4, "little")
    return bytes(content)


@pytest.mark.full
def test_bombs_are_refused_under_caps_on_memory_and_time(tmp_path):
    zeros = gzip.compress(bytes(2**24))
    directory = zipped({"a": b""})
    end = directory.rindex(b"PK\x05\x06")
    bombs = {
        "large.zip": zipped({"a": bytes(2**29)}),
        "nested.zip": zipped({f"{number}.gz": zeros * 15 for number in range(300)}),
        "large.tgz": gzip.compress(tarred({"a": b""})[:512]) + zeros * 600,
        "long list.zip": b"PK\x03\x04"
        + bytes(2**26)
        + directory[end : end + 12]
        + (2**26).to_bytes(4, "little")
        + bytes(6),
        "lying.zip": lying_zip(),
    }
    for name, content in bombs.items():
        (tmp_path / name).write_bytes(content)
    script = """
import json, pathlib, resource
resource.setrlimit(resource.RLIMIT_AS, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
from hf_watermark.tools.readers.corpus import Corpus, Layout
print(json.dumps({str(one): [*Corpus([(str(one), one)], Layout())][-1].error for one in pathlib.Path().iterdir()}))
"""
    errors = json.loads(python("-c", script, cwd=tmp_path).stdout)
    assert "damaged" in errors.pop("lying.zip") and len(errors) == 4
    assert all("the limit of" in error for error in errors.values()), errors


@pytest.mark.parametrize(("pack", "bytes_a_member"), [(tarred, 20), (zipped, 1200)])
@pytest.mark.full
def test_memory_holds_no_more_than_a_zip_files_list(pack, bytes_a_member, tmp_path):
    peaks = []
    for count in (200, 2000):
        (tmp_path / "a").write_bytes(pack({f"{number}.txt": b"word " * 1000 for number in range(count)}))
        tracemalloc.start()
        assert sum(record.error is None for record in Corpus([("a", tmp_path / "a")], Layout())) == count
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] - peaks[0] < 1800 * bytes_a_member + 2**20


@pytest.mark.parametrize("size", [2, 3])
def test_processes_share_an_archive(tmp_path, size):
    (tmp_path / "a").write_bytes(NESTED)
    corpus = Corpus([("a", tmp_path / "a")], Layout())
    shares = [list(corpus.share(rank, size)) for rank in range(size)]
    assert all(shares) and sorted(sum(shares, []), key=lambda record: record.position) == list(corpus)  # noqa: RUF017


def stopped(cli, monkeypatch, command, batches):
    write, written = ResultsFile.write, []

    def write_and_stop(file, results):
        write(file, results)
        written.append(results)
        if len(written) == batches:
            raise OSError("Stopped")

    with monkeypatch.context() as patch:
        patch.setattr(ResultsFile, "write", write_and_stop)
        patch.setattr("hf_watermark.tools.corpus.detecting.TEXTS_AT_ONCE", 1)
        assert cli(*command)[0] == 2


@pytest.mark.parametrize("output", ["out.jsonl", "out.csv"])
@pytest.mark.parametrize("batches", [2, 5])
def test_a_run_goes_on_inside_an_archive(cli, model_folder, monkeypatch, output, batches):
    Path("=a.zip").write_bytes(NESTED)
    command = ["detect", "--tokenizer", model_folder, "=a.zip", "--output"]
    cli(*command, f"whole-{output}")
    stopped(cli, monkeypatch, [*command, output], batches)
    assert f"Going on after {batches} records" in cli(*command, output)[2]
    assert Path(output).read_bytes() == Path(f"whole-{output}").read_bytes()


@pytest.mark.parametrize("name", [*PACKERS, "a.mbox"])
def test_any_damage_gives_records_or_a_clear_error(name):
    generator = random.Random(name)
    members = {"a.txt": b"Words " * 30, "b.jsonl": b'{"text": "One"}', "c.zip": zipped({"d": "Deep"})}
    content = mailbox(mail("One", attached=members), mail("Two")) if name == "a.mbox" else PACKERS[name](members)
    for _ in range(150):
        found = records(name, documents.damaged(content, generator))
        assert found and [one.error for one in found if one.error and not one.error.startswith(("it ", "its "))] == []


@pytest.mark.parametrize(
    "cell", ["x" * 2**21, '1,a line, with ""quotes""\n' * 99, "a\n" + "x" * 2**21 + "\nb,c\n"], ids=range(3)
)
def test_a_cell_over_the_limit_gives_one_error(cell, monkeypatch, request):
    request.addfinalizer(partial(csv.field_size_limit, csv.field_size_limit()))  # The reader sets it for the process.
    monkeypatch.setattr(rows, "MAX_RECORD_CHARACTERS", 100)
    monkeypatch.setattr("hf_watermark.tools.readers.delimited.MAX_RECORD_CHARACTERS", 100)
    found = records("a.csv", f'id,text\n1,One\n2,"{cell}"\n3,"Three\nlines"\n4,Four\n'.encode())
    assert [(record.row, record.text) for record in found] == [(2, "One"), (3, ""), (4, "Three\nlines"), (5, "Four")]
    assert "larger than the limit" in found[1].error


@pytest.mark.parametrize("encoding", ["7bit", "base64", "quoted-printable"])
def test_mail_with_spaces_after_every_line_is_read(encoding):
    message = mail("One paragraph.\n\nAnother.", encoding, attached={})
    for name, content in (("a.eml", message), ("a.mbox", mailbox(message))):
        (record,) = records(name, content.replace(b"\n", b"  \n"))
        assert record.text == "One paragraph.\n\nAnother."


@pytest.mark.parametrize("encoding", ["7bit", "base64", "quoted-printable"])
@pytest.mark.parametrize("line_end", [rb"\n", rb"(?<=.)\n"])
@pytest.mark.parametrize("attached", [{}, {"a.txt": b"Attached"}])
def test_padded_mail_is_decoded_in_every_part(encoding, line_end, attached):
    message = mail("One paragraph.\n\nAnother.", encoding, attached=attached)
    for name, content in (("a.eml", message), ("a.mbox", mailbox(message))):
        found = records(name, re.sub(line_end, b"  \n", content))
        assert [record.text.split() for record in found] == [
            ["One", "paragraph.", "Another."],
            *[["Attached"]] * len(attached),
        ]


@pytest.mark.parametrize("name", [b"Base64 (by a gateway)", b"\n base64", b'"base64"', b"base64;"])
def test_a_transfer_encoding_is_known_in_any_spelling(name):
    (record,) = records("a.eml", mail("One", attached={}).replace(b"base64", name))
    assert (record.text, list(record.notes)) == ("One", [])


def test_an_unknown_transfer_encoding_is_noted():
    (record,) = records("a.eml", mail("One", attached={}).replace(b"base64", b"x-gzip64"))
    assert "unknown transfer encoding" in str(record.notes[0])


def test_a_bare_from_line_parts_messages_too():
    content = mailbox(mail("One")) + b"From \r\n" + mail("Two")
    assert [record.text for record in records("a.mbox", content)] == ["One", "Two"]


@pytest.mark.parametrize("line_end", [b"\r", b"\r\n"])
@pytest.mark.parametrize("name", ["a.mbox", "inbox", "a.eml"])
def test_a_mailbox_is_read_with_any_line_end(name, line_end):
    content = mailbox(mail("One\nFrom here", "8bit", attached={"a.txt": b"Attached"}), mail("Two"))
    found = records(name, content.replace(b"\n", line_end))
    assert [record.text for record in found] == ["One\nFrom here", "Attached", "Two"]


def test_members_of_one_name_have_their_own_ids():
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive, pytest.warns(UserWarning, match="Duplicate"):
        for name, text in [("2/a.txt", "One"), ("a.txt", "Two"), ("a.txt", "Three")]:
            archive.writestr(name, text)
    assert read("a.zip", file.getvalue()) == [("/2/a.txt", "One"), ("/a.txt", "Two"), ("/3/a.txt", "Three")]
    assert read("a.tar", tarred({"a.txt": b"One", "./a.txt": b"Two"})) == [("/a.txt", "One"), ("/2/a.txt", "Two")]


@pytest.mark.parametrize(
    ("name", "code_page"),
    [
        ("Сочинения/Иванов Пётр, эссе №2.txt", "cp866"),
        ("ОТЧЁТ.txt", "cp866"),
        ("эссе.txt", "cp866"),
        ("Müller/Größe déjà été.txt", "cp850"),
        ("レポートと作文.txt", "cp932"),
        ("作文/张三的论文.txt", "gbk"),
        ("Сочинение é.txt", "utf-8"),
    ],
)
def test_names_in_a_code_page_are_read(name, code_page):
    stand_in = "x" * (len(name.encode(code_page)) - 4) + ".txt"
    content = zipped({stand_in: "Words"}).replace(stand_in.encode(), name.encode(code_page))
    assert read("a.zip", content) == [(f"/{name}", "Words")]
