import io
import os
import time
from pathlib import Path

import pytest
from docx.opc.packuri import PackURI
from docx.opc.part import Part
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from reportlab.pdfgen.canvas import Canvas

from hf_watermark import Watermark
from hf_watermark.tools.readers import isolation, rows
from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout
from tests import documents
from tests.helpers import KEY, parse_jsonl, words

TEXT = (
    'The café\'s owner said "no" & left <quickly>, after a long and well-known quarrel about the rent.\n\nThen it shut.'
)


@pytest.fixture
def read(tmp_path):
    def text_or_error(name, content):
        (tmp_path / name).write_bytes(content)
        (record,) = Corpus([(name, tmp_path / name)], Layout())
        return record.error or record.text

    return text_or_error


@pytest.mark.parametrize("name", documents.MAKERS)
def test_a_document_gives_its_clean_text_under_any_name(read, tokenizer, name):
    essay = "\n\n".join([TEXT, *(words(tokenizer, 90 * size, seed=size).strip() + "." for size in (1, 4, 2))])
    content = documents.MAKERS[name](essay)
    assert read(name, content) == read("unnamed", content) == essay


@pytest.mark.parametrize("as_html", [False, True])
@pytest.mark.parametrize(
    ("encoding", "charset"), [("quoted-printable", "iso-8859-1"), ("8bit", "utf-8"), ("base64", "cp437")]
)
def test_mail_in_any_transfer_encoding(read, encoding, charset, as_html):
    content = documents.mail(TEXT, encoding, charset, as_html)
    assert read("a.eml", content) == TEXT


def test_flowed_and_alternative_mail(read):
    assert read("a.eml", b"Content-Type: text/plain; format=flowed\r\n\r\nOne \r\nline.\r\nTwo.") == "One line.\nTwo."
    parts = "--b\n\nSee HTML.\n--b\nContent-Type: text/html\n\n<p>The whole of the real message.\n--b--"
    content = f"Content-Type: multipart/alternative; boundary=b\n\n{parts}"
    assert read("a.eml", content.encode()) == "The whole of the real message."


@pytest.mark.parametrize(
    ("page", "expected"),
    [
        (b"<div>a</div><div><br></div><div>b<br>c</div>", "a\n\nb\nc"),
        (b"<ul><li>a<li>b</ul><table><tr><td>c<td>d</table>", "a\nb\n\nc d"),
        (b"<pre>a\n  b</pre><div style='white-space: pre-wrap'>c\n\nd</div>", "a\n  b\n\nc\n\nd"),
        (
            b"<style>.t{display:none}.on{display:block}@media print{p{display:none}}</style>"
            b"<p class='t on'>a<p class=t>b",
            "a",
        ),
        ('<meta charset="windows-1251"><p>Привет'.encode("cp1251"), "Привет"),
        (b"<div>" * 5000 + b"deep", "deep"),
    ],
    ids=range(6),
)
def test_html_is_what_a_reader_sees(read, page, expected):
    assert read("a.html", page) == expected


def test_word_has_tables_and_footnotes_but_no_deleted_revisions(read):
    def xml(tag, inner):
        return f"<w:{tag} {nsdecls('w')}>{inner}</w:{tag}>"

    document = documents.word_document("Kept")
    for tag, inner in {"del": "delText> gone</w:delText", "moveFrom": "t> moved</w:t", "ins": "t>, added</w:t"}.items():
        document.paragraphs[0]._p.append(parse_xml(xml(tag, f"<w:r><w:{inner}></w:r>")))
    document.paragraphs[0].add_run("unseen").font.hidden = True
    document.add_table(1, 1).cell(0, 0).text = "A cell"
    notes = xml("footnotes", "<w:footnote><w:p><w:r><w:t>A note</w:t></w:r></w:p></w:footnote>").encode()
    link = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/footnotes"
    document.part.relate_to(Part(PackURI("/word/footnotes.xml"), "application/xml", notes), link)
    assert read("a.docx", documents.saved(document)) == "Kept, added\n\nA cell\n\nA note"


@pytest.mark.parametrize("value", ["0", "false", "off", "1", "true", "on"])
def test_word_hides_a_run_by_any_spelling_of_its_switch(read, value):
    document = documents.word_document("Kept")
    run = f'<w:r {nsdecls("w")}><w:rPr><w:vanish w:val="{value}"/></w:rPr><w:t>, shown</w:t></w:r>'
    document.paragraphs[0]._p.append(parse_xml(run))
    assert read("a.docx", documents.saved(document)) == ("Kept" if value in ("1", "true", "on") else "Kept, shown")


def drawn(*lines):
    canvas = Canvas(file := io.BytesIO())
    canvas.rect(10, 10, 50, 50)
    for number, line in enumerate(lines):
        canvas.drawString(50, 700 - 14 * number, line)
    canvas.showPage()
    canvas.save()
    return file.getvalue()


def test_words_that_a_pdf_breaks_are_joined(read):
    content = drawn("The inspection was un-", "usually long and diffi-", "cult for all the ex-", "Members who came.")
    assert read("a.pdf", content) == "The inspection was unusually long and difficult for all the ex-Members who came."


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.pdf", drawn(), "scan"),
        ("a.pdf", documents.pdf(TEXT, encrypt="secret"), "encrypted"),
        ("a.pdf", documents.pdf(TEXT)[:300], "damaged"),
        ("a.docx", documents.docx(TEXT)[:9000], "damaged"),
        ("a.docx", b"\xd0\xcf\x11\xe0" + bytes(99), "encrypted"),
        ("a.xlsx", b"\xd0\xcf\x11\xe0" + bytes(99), "encrypted"),
        ("a.eml", b"Content-Type: application/pkcs7-mime\n\nAAAA", "encrypted"),
        ("a.mbox", b"Words", "not a mailbox"),
        ("a.html", b"<script>document.write('Words')</script>", "no text"),
    ],
    ids=range(9),
)
def test_what_cannot_be_read_is_named(read, name, content, cause):
    assert cause in read(name, content)


def test_a_missing_extra_is_named():
    with pytest.raises(ValueError, match=r"\.\[documents\]"):
        rows.library("no_such_library", "documents", "PDF")


def test_nothing_in_a_document_or_beside_it_is_fetched_or_run(read, tmp_path, monkeypatch):
    (tmp_path / "private.txt").write_text("Private")
    (tmp_path / "docx.py").write_text("open('ran', 'w')")
    monkeypatch.chdir(tmp_path)
    isolation._stop_all()
    document = documents.word_document("Words")
    notes = f'<!DOCTYPE a [<!ENTITY x SYSTEM "{(tmp_path / "private.txt").as_uri()}">]><p><r><t>&x;</t></r></p>'
    document.part.relate_to(Part(PackURI("/notes.xml"), "application/xml", notes.encode()), "a/footnotes")
    assert read("a.docx", documents.saved(document)) == "Words"
    assert read("a.html", b'<iframe src="private.txt"></iframe><object data="private.txt"></object>Words') == "Words"
    assert not Path("ran").exists()


def test_a_reader_that_hangs_or_crashes_costs_one_document(read):
    with pytest.raises(ValueError, match="limit of 1 seconds"):
        isolation._ask((Call(time.sleep, 99),), 1)
    with pytest.raises(ValueError, match="damaged"):
        isolation._ask((Call(os.abort),), 60)
    assert read("a.html", b"Words") == "Words"


class Call:
    """Happens in the worker, when it takes its request."""

    def __init__(self, function, *arguments):
        self.call = function, arguments

    def __reduce__(self):
        return self.call


def test_locate_shows_the_extracted_text_that_its_offsets_count_in(cli, model_folder, tokenizer):
    before, passage = words(tokenizer, 150).strip(), words(tokenizer, 80, Watermark(KEY), seed=1)
    Path("a.eml").write_bytes(documents.mail(before + passage))
    command = ["locate", "--tokenizer", model_folder, "a.eml"]
    out = cli(*command, "--html", "page.html")[1]
    assert passage[60:-60] in out
    assert "Offsets count in the extracted text" in out
    assert "extracted from the file" in Path("page.html").read_text()
    (result,) = parse_jsonl(cli(*command, "--json")[1])
    assert result["extracted_text"] == before + passage
    assert result["spans"][0]["start"] == pytest.approx(len(before), abs=40)
