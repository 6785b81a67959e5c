"""Files that real programs saved. `benchmarks/documents.py` made them, from a marked text of SmolLM2's."""

import io
import json
import random
import zipfile

import pypdfium2
import pytest
from docx.opc.packuri import PackURI
from docx.opc.part import Part
from docx.oxml import parse_xml
from docx.oxml.ns import nsdecls
from PIL import Image
from reportlab.lib.utils import ImageReader
from reportlab.pdfgen.canvas import Canvas
from transformers import AutoTokenizer

from hf_watermark import Detector
from hf_watermark.tools.audit.texts import our_config
from tests import documents
from tests.documents import records
from tests.helpers import FIXTURES

FOLDER = FIXTURES / "documents"
TEXT = (FOLDER / "essay.txt").read_text(encoding="utf-8").strip()
SAVED = sorted(path.name for path in FOLDER.iterdir() if path.stem not in ("essay", "asides"))
WORD_LINK = "http://schemas.openxmlformats.org/officeDocument/2006/relationships/"


@pytest.fixture(scope="module")
def detector():
    return Detector(our_config(7, "gumbel", 4), AutoTokenizer.from_pretrained("HuggingFaceTB/SmolLM2-135M-Instruct"))


def only(name, content=None):
    (record,) = records(name, (FOLDER / name).read_bytes() if content is None else content)
    return record


def told(record):
    return " ".join(note.text for note in record.notes)


@pytest.mark.parametrize("name", SAVED)
def test_a_saved_text_keeps_its_evidence(detector, name):
    written = "\n\n".join(TEXT.split("\n\n")[:2]) if "short" in name else TEXT
    kept, whole = detector.detect([only(name).text, written])
    assert kept.log_p_value < 0.9 * whole.log_p_value < -5


@pytest.mark.parametrize("name", [name for name in SAVED if name.startswith("office") and "xls" not in name])
def test_an_office_file_is_known_under_any_name(name):
    assert only("upload.zip", (FOLDER / name).read_bytes()).text == only(name).text != ""


@pytest.mark.parametrize("name", ["office.ods", "office.xls"])
def test_a_workbook_has_rows(name):
    record = only(name)
    assert (record.id, record.row, record.text) == (7, 2, TEXT)


@pytest.mark.parametrize("kind", ["docx", "odt", "fodt", "rtf", "doc"])
def test_comments_are_read_or_named_and_split_no_sentence(kind):
    record = only(f"asides.{kind}")
    assert record.text.startswith("The whole sentence.") and "A footnote." in record.text
    assert "comments" in told(record) if kind in ("rtf", "doc") else "A comment." in record.text


def test_footnotes_follow_the_text():
    text = only("footnotes.pdf").text
    assert text.index("See the second chapter") > text.index("humming softly")


def test_word_in_strict_open_xml():
    names = {
        "schemas.openxmlformats.org/wordprocessingml/2006": "purl.oclc.org/ooxml/wordprocessingml",
        "schemas.openxmlformats.org/officeDocument/2006": "purl.oclc.org/ooxml/officeDocument",
    }
    with zipfile.ZipFile(io.BytesIO(documents.docx("Words"))) as usual:
        parts = {name: usual.read(name) for name in usual.namelist()}
    for old, new in names.items():
        parts = {name: part.replace(old.encode(), new.encode()) for name, part in parts.items()}
    assert only("a.docx", documents.zipped(parts)).text == "Words"


@pytest.mark.parametrize(
    ("name", "kind", "content"),
    [
        ("a.htm", "text/html", b"<p>Embedded <b>words</b>"),
        ("a.mht", "message/rfc822", documents.mail("Embedded words", as_html=True)),
        ("a.txt", "text/plain", b"Embedded words"),
        ("a.rtf", "application/rtf", rb"{\rtf1 Embedded words}"),
        ("a.docx", "application/xml", documents.docx("Embedded words")),
    ],
    ids=range(5),
)
def test_word_with_a_chunk(name, kind, content):
    document = documents.word_document("Before\n\nAfter")
    link = document.part.relate_to(Part(PackURI(f"/word/{name}"), kind, content), WORD_LINK + "aFChunk")
    document.paragraphs[0]._p.addnext(parse_xml(f'<w:altChunk {nsdecls("w", "r")} r:id="{link}"/>'))
    assert only("a.docx", documents.saved(document)).text == "Before\n\nEmbedded words\n\nAfter"


def picture():
    Image.new("L", (8, 8)).save(file := io.BytesIO(), "png")
    return io.BytesIO(file.getvalue())


def test_a_drop_cap_stays_in_its_word_and_a_picture_is_named():
    document = documents.word_document("O\n\nnce more")
    document.paragraphs[0]._p.get_or_add_pPr().append(parse_xml(f'<w:framePr {nsdecls("w")} w:dropCap="drop"/>'))
    document.add_picture(picture())
    record = only("a.docx", documents.saved(document))
    assert record.text == "Once more" and "pictures" in told(record)


def pages(*kinds):
    canvas = Canvas(file := io.BytesIO())
    for kind in kinds:
        if kind == "scan":
            canvas.drawImage(ImageReader(picture()), 0, 0, 595, 800)
            canvas.drawString(400, 10, "Scanned with a scanner")
        elif kind == "form":
            canvas.drawString(50, 750, "Your answer:")
            canvas.acroForm.textfield("Typed in\na field", name="answer", fieldFlags="multiline")
            canvas.freeTextAnnotation("Written on top", "/Helv 9 Tf", Rect=(50, 300, 200, 400))
        else:
            canvas.drawString(50, 700, "A page of real text.")
        canvas.showPage()
    canvas.save()
    return file.getvalue()


def test_a_pdfs_fields_and_annotations_are_read():
    assert only("a.pdf", pages("form")).text == "Your answer:\n\nTyped in\na field\n\nWritten on top"


def test_a_pdfs_broken_attachment_costs_nothing_else():
    document = pypdfium2.PdfDocument(pages("text"))
    document.new_attachment("broken.txt")
    document.new_attachment("sound.txt").set_data(b"Words")
    document.save(file := io.BytesIO())
    own, attached = records("a.pdf", file.getvalue())
    assert (own.text, attached.text) == ("A page of real text.", "Words") and "'broken.txt' is not read" in told(own)


def test_scanned_pages_are_named_though_they_are_stamped():
    record = only("a.pdf", pages("scan", "text", "scan", "scan"))
    assert "A page of real text." in record.text and "need OCR to be read: 1, 3–4." in told(record)
    assert "OCR" in only("a.pdf", pages("scan", "scan")).error


def test_latex_is_read_as_it_prints():
    source = r"""\documentclass{article}\usepackage{x}\begin{document}\section*{A head}
        One \emph{long}\footnote{A \verb|note|.} \texttt{line}, % Not this.
        caf\'e~\& 5\%. \input{other}
        \begin{itemize}\item First \verb|a%b| \item Second\end{itemize}\end{document}"""
    record = only("a.tex", source.encode())
    assert record.text.replace("\xa0", " ") == "A head\n\nOne long line, café & 5%.\nFirst a%b\nSecond\n\nA note."
    assert "includes" in told(record)


@pytest.mark.parametrize(
    "output",
    [
        {"data": {"application/json": {"a": ["Words"]}, "text/plain": "<JSON object>"}},
        {"data": {"text/latex": ["Words"], "text/plain": "<Latex object>"}},
        {"output_type": "error", "evalue": "Words"},
    ],
)
def test_a_notebooks_other_outputs_are_read_or_counted(output):
    cells = [{"source": "show()", "outputs": [output, {"data": {"application/vnd.jupyter.widget-view+json": {}}}]}]
    record = only("a.ipynb", json.dumps({"cells": cells}).encode())
    assert record.text == "show()\n\nWords" and "embedded objects (1)" in told(record)


def test_a_notebook_has_its_cells_and_outputs():
    outputs = [{"text": ["Printed\n"]}, {"data": {"image/png": "AAAA", "text/plain": ["<Figure>"]}}]
    cells = [{"source": ["# A head\n", "Words"]}, {"source": "print(1)", "outputs": outputs}]
    record = only("a.ipynb", json.dumps({"cells": cells}).encode())
    assert record.text == "# A head\nWords\n\nprint(1)\n\nPrinted\n\n\n<Figure>" and "pictures" in told(record)


@pytest.mark.parametrize("name", [name for name in SAVED if "-" not in name])
def test_any_damage_gives_records_or_a_clear_error(name):
    generator = random.Random(name)
    for _ in range(12):
        found = records(name, documents.damaged((FOLDER / name).read_bytes(), generator))
        assert found and all(record.text or record.error.startswith(("it ", "its ")) for record in found)
