"""A text, saved as the documents that people have."""

import html
import io
import tarfile
import tempfile
import textwrap
import zipfile
import zlib
from email.message import EmailMessage
from pathlib import Path

import docx as python_docx
from reportlab.lib.styles import ParagraphStyle
from reportlab.platypus import Paragraph, SimpleDocTemplate

from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout


def web_page(text):
    paragraphs = (textwrap.fill(html.escape(part), 50, break_on_hyphens=False) for part in text.split("\n\n"))
    body = "".join(f"<p>\n  {part.replace('e', '<b>e</b>', 1)}\n</p>" for part in paragraphs)
    hidden = "<script>run()</script><p hidden>No</p><div class=off>No</div><i style='display: none'>No</i><!-- No -->"
    return f"<!DOCTYPE html><title>No</title><style>.off {{ display: none }}</style>{hidden}{body}".encode()


def mail(text, encoding="base64", charset="utf-8", as_html=False, attached=None):
    message = EmailMessage()
    message["From"], message["Subject"] = "writer@example.org", "An essay"
    content = web_page(text).decode() if as_html else text
    message.set_content(content, "html" if as_html else "plain", charset, cte=encoding)
    for name, file in ({"photo.png": b"\x89PNG"} if attached is None else attached).items():
        message.add_attachment(file, "application", "octet-stream", filename=name, disposition="inline")
    message.set_boundary("boundary")
    return message.as_bytes()


def word_document(text):
    """Each paragraph is split over runs, in the middle of words."""
    document = python_docx.Document()
    for part in text.split("\n\n"):
        paragraph = document.add_paragraph()
        for start in range(0, len(part), 7):
            paragraph.add_run(part[start : start + 7]).bold = bool(start % 2)
    return document


def saved(document):
    document.save(file := io.BytesIO())
    return file.getvalue()


def docx(text):
    return saved(word_document(text))


def pdf(text, **options):
    """Small pages, each with a running head and a number."""

    def margins(canvas, _):
        canvas.drawString(40, 275, "Essays of the spring term")
        canvas.drawString(150, 15, str(canvas.getPageNumber()))

    def number(canvas, _):
        canvas.drawString(150, 15, "1")

    style = ParagraphStyle("body", fontSize=11, leading=14, spaceAfter=8)
    paragraphs = [Paragraph(html.escape(part), style) for part in text.split("\n\n")]
    sizes = {"pagesize": (380, 300), "topMargin": 40, "bottomMargin": 40, "leftMargin": 40, "rightMargin": 40}
    template = SimpleDocTemplate(file := io.BytesIO(), **sizes, invariant=True, **options)
    template.build(paragraphs, onFirstPage=number, onLaterPages=margins)
    return file.getvalue()


def pdf_bomb():
    """One page whose content unpacks to 4 GiB."""
    packer = zlib.compressobj()
    start, block = (packer.compress(b" " * 2**22) + packer.flush(zlib.Z_FULL_FLUSH) for _ in range(2))
    stream = start + block * 1023
    objects = [
        b"<</Type/Catalog/Pages 2 0 R>>",
        b"<</Type/Pages/Kids[3 0 R]/Count 1>>",
        b"<</Type/Page/Parent 2 0 R/MediaBox[0 0 99 99]/Contents 4 0 R>>",
        b"<</Filter/FlateDecode/Length %d>>stream\n%s\nendstream" % (len(stream), stream),
    ]
    body = b"".join(b"%d 0 obj\n%s\nendobj\n" % pair for pair in enumerate(objects, 1))
    return b"%PDF-1.4\n" + body + b"trailer\n<</Root 1 0 R>>\n%%EOF"


MAKERS = {"a.html": web_page, "a.eml": mail, "a.docx": docx, "a.pdf": pdf}


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def tarred(members):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode="w") as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return file.getvalue()


def mailbox(*messages):
    escaped = (message.replace(b"\nFrom ", b"\n>From ") for message in messages)
    return b"".join(b"From writer@example.org Mon Jan  1 00:00:00 2024\n" + one + b"\n" for one in escaped)


def damaged(content, generator):
    """Cut it short, or overwrite a few bytes."""
    content = bytearray(content)
    if generator.random() < 0.3:
        return bytes(content[: generator.randrange(1, len(content))])
    for _ in range(generator.choice([1, 5, 50])):
        content[generator.randrange(len(content))] = generator.randrange(256)
    return bytes(content)


def records(name, content, **layout):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "file")).write_bytes(content)
        return list(Corpus([(name, path)], Layout(**layout)))
