"""Whatever the format, text is read or its row says that it was not."""

import base64
import csv
import gzip
import html
import io
import json
import random
import textwrap
import zipfile

import openpyxl
import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from hf_watermark import Detector, Watermark
from hf_watermark.tools.readers.left_out import left_out
from tests import documents, streams
from tests.documents import mail, mailbox, records, tarred, zipped
from tests.helpers import FIXTURES, KEY, human_texts, words

OTHER = "The harbour office opens at nine on weekdays, and the first ferry leaves an hour after that."


def table(rows):
    csv.writer(file := io.StringIO()).writerows(rows)
    return file.getvalue()


def workbook(text, *, as_comment=False):
    book = openpyxl.Workbook()
    book.active.append(["text"])
    book.active.append([OTHER] if as_comment else [OTHER, None, text])
    book.active["A2"].comment = openpyxl.comments.Comment(text, "Ana") if as_comment else None
    return documents.saved(book)


def in_parquet(**columns):
    parquet.write_table(pyarrow.Table.from_pylist([columns]), file := io.BytesIO())
    return file.getvalue()


def hidden_in_word(text):
    document = documents.word_document(OTHER)
    document.add_paragraph().add_run(text).font.hidden = True
    return documents.saved(document)


def notebook(**cell):
    return json.dumps({"cells": [{"source": OTHER} | cell]})


def printed(text):
    """Bit by bit, with warnings in between."""
    outputs = [(("stdout", piece), ("stderr", ".")) for piece in streams.pieces(text)]
    return notebook(outputs=[{"output_type": "stream", "name": n, "text": [t]} for pair in outputs for n, t in pair])


def latex(preamble="", body="", after=""):
    return f"\\documentclass{{article}}\n{preamble}\n\\begin{{document}}\n{OTHER}\n\n{body}\n\\end{{document}}\n{after}"


def chat(role, content, **beside):
    return json.dumps(
        {"messages": [{"role": "assistant", "content": OTHER}, {"role": role, "content": content}]} | beside
    )


def alternatives(text):
    parts = f"--b\n\n{OTHER * 12}\n--b\nContent-Type: text/html\n\n<p>{text}\n--b--"
    return f"Content-Type: multipart/alternative; boundary=b\n\n{parts}"


# Places whose text is read, by the name of their file.
READ = {
    **documents.MAKERS,
    "a.txt": str,
    "script.html": lambda text: f"<h1>Chats</h1><script>var data = {json.dumps([{'parts': [text]}])};</script>",
    "printed.ipynb": printed,
    "url.tex": lambda text: latex(body=f"See \\url{{http://example.org/a%20b}} {text}"),
    "href.tex": lambda text: latex(body=f"See \\href{{http://example.org/a%20b}}{{this}} \\lstinline|5%| {text}"),
    "abstract.tex": lambda text: latex(f"\\begin{{abstract}}{text}\\end{{abstract}}"),
    "command.tex": lambda text: latex(f"% \\begin{{document}}\n\\newcommand{{\\a}}[1]{{#1}}\n\\abstract{{{text}}}"),
    "unknown.tex": lambda text: latex(body=f"\\ourbox[red]{{A title}} {{{text}}}"),
    "keywords.tex": lambda text: latex(body=f"\\keywords{{{text}}}"),
    "bot.jsonl": lambda text: chat("bot", text, text=""),
    "stream.txt": lambda text: streams.as_events(streams.messages(text)),
    "chunks.jsonl": lambda text: streams.as_lines(streams.ollama_chat(text)),
    "a.csv": lambda text: table([["id", "text"], [1, text]]),
}
# Those whose text is not, with words of the note that must say so.
NOTED = {
    "hidden.html": (lambda text: f"<p>{OTHER}<div hidden>{text}</div>", "are not read"),
    "comment.html": (lambda text: f"<p>{OTHER}<!-- {text} -->", "are not read"),
    "attribute.html": (lambda text: f'<p>{OTHER}<iframe srcdoc="{html.escape(text)}"></iframe>', "are not read"),
    "small script.html": (lambda text: f"<p>{OTHER * 20}<script>a = {json.dumps(text)}</script>", "are not read"),
    "encoded.html": (lambda text: f"<p>Wait<script>{base64.b64encode(text.encode())}</script>", "are not run"),
    "unknown.jsonl": (lambda text: chat("Marvin", None).replace('"content": null', f'"a": "{text}"'), "'marvin'"),
    "claude.json": (
        lambda text: json.dumps({"chat_messages": [{"sender": "assistant", "text": OTHER, "files": [text]}]}),
        "not read: files",
    ),
    "hidden.docx": (hidden_in_word, "are not read"),
    "alternative.eml": (alternatives, "are not read"),
    "epilogue.eml": (lambda text: mail(OTHER, attached={"a.txt": b"A"}) + text.encode(), "are not read"),
    "metadata.ipynb": (lambda text: notebook(metadata={"draft": text}), "are not read"),
    "comment.tex": (lambda text: latex(body=textwrap.indent(textwrap.fill(text, 40), "% ")), "are not read"),
    "defined.tex": (lambda text: latex(f"\\newcommand{{\\essay}}{{{text}}}", "\\essay"), "are not read"),
    "after.tex": (lambda text: latex(body=f"\\label{{{text}}}"), "are not read"),
    "role.jsonl": (lambda text: chat("Marvin", text), "'marvin'"),
    "field.jsonl": (lambda text: json.dumps({"text": OTHER, "more": {"answer": text}}), "not read: more"),
    "turns.jsonl": (lambda text: json.dumps({"text": OTHER, "turns": textwrap.wrap(text, 99)}), "not read: turns"),
    "reply.jsonl": (lambda text: json.dumps({"choices": [{"text": OTHER}], "draft": text}), "not read: draft"),
    "column.csv": (lambda text: table([["text", "answer"], [OTHER, text]]), "not read: answer"),
    "above.csv": (lambda text: table([[text], [], ["id", "text"], [1, OTHER]]), "above the table"),
    "column.parquet": (lambda text: in_parquet(text=OTHER, answer=text), "not read: answer"),
    "unnamed.xlsx": (workbook, "not read: column 3"),
    "comment.xlsx": (lambda text: workbook(text, as_comment=True), "comments"),
    "hidden.zip": (lambda text: zipped({"a.txt": OTHER, ".drafts/b.txt": text}), "hidden files (1)"),
}


def twice_in_zip(name, content):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr(name, content)
        archive.writestr(name, content[:0])
    return "twice.zip", file.getvalue()


def forwarded(name, content):
    head = b"Content-Type: message/rfc822\nContent-Transfer-Encoding: base64\n\n"
    return "forwarded.eml", head + base64.encodebytes(mail(OTHER, attached={name: content}))


CONTAINERS = [
    lambda name, content: ("a.zip", zipped({"0.txt": OTHER, name: content})),
    lambda name, content: ("a.tgz", gzip.compress(tarred({name: content}))),
    lambda name, content: ("a.eml", mail(OTHER, attached={name: content})),
    lambda name, content: ("a.mbox", mailbox(mail(OTHER, attached={}), mail("", attached={name: content}))),
    twice_in_zip,
    forwarded,
]


def as_bytes(content):
    return content if isinstance(content, bytes) else content.encode()


@pytest.fixture(scope="module")
def detector(tokenizer):
    return Detector(Watermark(KEY), tokenizer)


@pytest.fixture(scope="module")
def passage(detector):
    return words(detector.tokenizer, 80, detector.watermark).strip()


def evidence(detector, found):
    return max(-result.log_p_value for result in detector.detect(["", *(record.text for record in found)]))


def said(found):
    return " ".join(str(part) for record in found for part in (record.error, *record.notes))


@pytest.mark.parametrize("name", READ)
def test_a_passage_keeps_its_evidence_and_gets_no_note_on_unread_text(detector, passage, name):
    found = records(name, as_bytes(READ[name](passage)))
    assert any(passage in record.text for record in found) and "are not read" not in said(found)
    assert evidence(detector, found) > -0.75 * detector.detect(passage).log_p_value  # Some have other text too.


@pytest.mark.parametrize("name", NOTED)
def test_a_passage_that_is_not_read_is_noted(passage, name):
    make, note = NOTED[name]
    found = records(name, as_bytes(make(passage)))
    assert not any(passage[:99] in record.text for record in found) and note in said(found)
    assert "not read" not in said(records(name, as_bytes(make("Two words")))) or note in (
        "'marvin'",
        "comments",
        "hidden files (1)",
    )


@settings(max_examples=60)
@given(st.sampled_from([*READ, *NOTED]), st.lists(st.sampled_from(CONTAINERS), max_size=3))
def test_a_passage_in_any_nest_of_formats_is_found_or_its_row_says_why_not(detector, passage, place, containers):
    make, note = NOTED.get(place) or (READ[place], None)
    name, content = place, as_bytes(make(passage))
    for container in containers:
        name, content = container(name, content)
    found = records(name, content)
    assert note in said(found) if note else evidence(detector, found) > 20
    assert len({(record.file, record.row) for record in found}) == len(found)


@pytest.mark.parametrize("path", sorted((FIXTURES / "documents").iterdir()), ids=lambda path: path.name)
def test_documents_that_other_programs_wrote_get_no_such_note(path):
    assert "characters of text" not in said(records(path.name, path.read_bytes()))


@pytest.mark.parametrize("script", ["ports are closed today ", "гавань сегодня закрыта ", "港口今天关闭了，渔民在家"])
def test_the_count_is_about_right_in_any_script(script):
    generator = random.Random(0)
    kept, lost = ("".join(generator.choices(script, k=2000)) for _ in range(2))
    assert left_out([f"<p>{kept}</p>"], kept.replace(" ", "\n")) == []
    for stored in (f"<p>{kept}</p><i>{lost}</i>", json.dumps([kept, lost])):
        count = int(left_out([stored], kept)[0].text.split()[1].replace(",", ""))
        assert count == pytest.approx(2000, rel=0.25)


def test_human_text_in_documents_gets_no_such_note():
    text = "\n\n".join(" ".join(part.split()) for part in human_texts(20, 900))
    for name, make in documents.MAKERS.items():
        assert "characters of text" not in said(records(name, make(text)))
