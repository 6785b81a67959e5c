"""The share of a marked text's evidence that is left after a real program has saved it in each format.

Needs `soffice`, `pandoc` and `chromium`. With `--write`, it also makes any missing fixture of the tests.
`--quick` needs none of them: it reads those fixtures.
"""

import csv
import html
import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.shared.common import SMALL, argument_parser, row
from hf_watermark import Detector
from hf_watermark.detection.pretrained import load_tokenizer
from hf_watermark.tools.audit.texts import our_config
from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout

FIXTURES = Path(__file__).resolve().parents[2] / "tests" / "fixtures" / "documents"
TEXT = (FIXTURES / "essay.txt").read_text(encoding="utf-8").strip()
PARAGRAPHS = TEXT.split("\n\n")
ASIDES = 'The [A comment.]{.comment-start id="0" author="A"}whole[]{.comment-end id="0"} sentence.^[A footnote.]'


def run(*command):
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def make(folder):
    def pandoc(name, text, *options):
        (folder / "source.md").write_text(text, encoding="utf-8")
        run("pandoc", "--standalone", *options, folder / "source.md", "--output", folder / name)

    def office(source, name, filter=""):
        kind = Path(name).suffix[1:]
        run("soffice", "--headless", "--convert-to", kind + filter, "--outdir", folder / "office", folder / source)
        (folder / "office" / Path(source).with_suffix(f".{kind}")).rename(folder / name)

    def chromium(name, style, paragraphs=PARAGRAPHS):
        body = "".join(f"<p>{html.escape(paragraph)}</p>" for paragraph in paragraphs)
        (folder / "page.html").write_text(f"<meta charset=utf-8><title>Essay</title><style>{style}</style>{body}")
        run("chromium", "--headless", "--no-sandbox", f"--print-to-pdf={folder / name}", folder / "page.html")

    for kind in ("odt", "rtf", "epub", "ipynb", "tex", "docx"):
        pandoc(f"pandoc.{kind}", TEXT)
    pandoc("pandoc.pptx", "\n\n---\n\n".join(PARAGRAPHS))
    for kind in ("odt", "fodt", "rtf", "doc", "epub", "pdf"):
        office("pandoc.docx", f"office.{kind}")
    pandoc("asides.docx", ASIDES)
    for kind in ("odt", "fodt", "rtf", "doc"):
        office("asides.docx", f"asides.{kind}")
    for kind in ("odp", "ppt"):
        office("pandoc.pptx", f"office.{kind}")
    with (folder / "table.csv").open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([["id", "text"], [7, TEXT]])
    for kind in ("ods", "xls"):
        office("table.csv", f"office.{kind}")

    note = "^[See the second chapter of the earlier report, and the sources that it lists on its last pages.]"
    pandoc("notes.docx", TEXT.replace(". ", f".{note} ").replace(f"{note} T", " T"))
    office("notes.docx", "footnotes.pdf")
    chromium("chromium.pdf", "")
    chromium("chromium-short.pdf", "", PARAGRAPHS[:2])
    chromium("chromium-narrow.pdf", "@page { size: A6 } p { text-align: justify }")
    for name, turn in (("sideways.pdf", 90), ("upside-down.pdf", 180)):
        turned(folder / "office.pdf", folder / name, turn)
    for name in ("source.md", "page.html", "table.csv", "notes.docx", "pandoc.docx"):
        (folder / name).unlink()
    shutil.rmtree(folder / "office")


def turned(source, target, degrees):
    """Draw each page turned, as a printer's driver does with a landscape page."""
    import pypdfium2 as pdfium

    old, new = pdfium.PdfDocument(source), pdfium.PdfDocument.new()
    for number in range(len(old)):
        content, page = old.page_as_xobject(number, new).as_pageobject(), new.new_page(850, 850)
        content.transform(pdfium.PdfMatrix().translate(-425, -425).rotate(degrees).translate(425, 425))
        page.insert_obj(content)
        page.gen_content()
    new.save(target)


if __name__ == "__main__":
    parser = argument_parser(__doc__)
    parser.add_argument("--write", action="store_true")
    arguments = parser.parse_args()
    detector = Detector(our_config(7, "gumbel", 4), load_tokenizer(SMALL), "optimal")
    with tempfile.TemporaryDirectory() as scratch:
        if arguments.quick:
            shutil.copytree(FIXTURES, scratch, dirs_exist_ok=True)
        else:
            make(Path(scratch))
        for path in sorted(Path(scratch).iterdir()):
            (record,) = Corpus([(path.name, path)], Layout())
            written = "\n\n".join(PARAGRAPHS[:2]) if "short" in path.name else TEXT
            kept = detector.detect(record.text).log_p_value / detector.detect(written).log_p_value
            if path.stem != "asides":
                row(path.name, record.error or f"{kept:.0%}")
            if arguments.write and not (FIXTURES / path.name).exists() and path.stat().st_size < 100_000:
                shutil.copy(path, FIXTURES)
