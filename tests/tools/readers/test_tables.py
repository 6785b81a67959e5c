import bz2
import csv
import gzip
import io
import json
import lzma
import re
import zipfile
from pathlib import Path

import datasets
import openpyxl
import pyarrow.feather
import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_watermark.tools.readers import json_records
from hf_watermark.tools.readers.corpus import open_corpus
from hf_watermark.tools.readers.recognition import INPUT_FORMATS
from hf_watermark.tools.readers.records import Layout
from hf_watermark.tools.readers.rows import zstd
from tests import documents
from tests.helpers import python

TEXTS = ['Café, “déjà vu”.\nShe said "no".', "Second [text], {too}"]
ROWS = [{"id": id_, "text": text} for id_, text in enumerate(TEXTS)]
JSON_LINES = "".join(json.dumps(row) + "\n" for row in ROWS)
PACKERS = {".gz": gzip.compress, ".bz2": bz2.compress, ".xz": lzma.compress, ".zst": zstd.compress}


def read(path, content=None, **layout):
    if content is not None:
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with open_corpus([str(path)], Layout(**layout)) as corpus:
        return list(corpus)


def texts(*arguments, **layout):
    return [record.error or record.text for record in read(*arguments, **layout)]


def workbook(*sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def columnar(write, rows=ROWS, **options):
    write(pyarrow.Table.from_pylist(rows), file := io.BytesIO(), **options)
    return file.getvalue()


SAMPLES = {
    "a.jsonl": JSON_LINES.encode(),
    "a.json": json.dumps(ROWS).encode(),
    "pretty.json": json.dumps(ROWS, indent=2).encode(),
    "objects.json": "".join(json.dumps(row, indent=1) for row in ROWS).encode(),
    "strings.json": json.dumps(TEXTS).encode("utf-16"),
    "a.xlsx": workbook([["Essays"], [], ["ID", "Text"], [0, TEXTS[0]], []], [["text"], [TEXTS[1]]]),
    "a.feather": columnar(pyarrow.feather.write_feather),
    "a.parquet": columnar(pyarrow.parquet.write_table),
}


@pytest.mark.parametrize("name", SAMPLES)
def test_each_format_gives_the_texts_also_without_its_extension(tmp_path, name):
    assert texts(tmp_path / name, SAMPLES[name]) == TEXTS
    if name != "strings.json":
        assert texts(tmp_path / "data", SAMPLES[name]) == TEXTS


@pytest.mark.parametrize("ending", PACKERS)
def test_compressed_files_are_read_and_damage_loses_only_what_follows(tmp_path, ending):
    pack = PACKERS[ending]
    assert texts(tmp_path / f"a.jsonl{ending}", pack(SAMPLES["a.jsonl"]) * 2) == TEXTS * 2
    assert texts(tmp_path / f"a.csv{ending}", pack("text\nÉté\n".encode("utf-16"))) == ["Été"]
    assert texts(tmp_path / f"a.html{ending}", pack(b"<p>Words</p>")) == ["Words"]
    *sound, last = texts(tmp_path / f"a.jsonl{ending}", pack(SAMPLES["a.jsonl"]) + pack(b"x" * 99)[:-9])
    assert (sound[:2], "cut short" in last) == (TEXTS, True)
    assert "cut short" in texts(tmp_path / f"a.txt{ending}", pack(JSON_LINES.upper().encode())[:-9])[0]


def test_a_saved_dataset_is_read_without_its_caches_and_settings(tmp_path):
    rows = datasets.Dataset.from_list(ROWS)
    datasets.DatasetDict({"train": rows, "test": rows}).save_to_disk(tmp_path, num_shards={"train": 2, "test": 1})
    (tmp_path / "train" / "cache-1234.arrow").write_bytes(SAMPLES["a.feather"])
    assert texts(tmp_path) == TEXTS * 2
    (tmp_path / "train" / "essay.txt").write_text("Someone put this here.")
    assert texts(tmp_path) == [*TEXTS * 2, "Someone put this here."]


CHAT = [
    {"role": "system", "content": "Be brief."},
    {"role": "user", "content": [{"type": "text", "text": "A question?"}]},
    {"role": "assistant", "content": [{"type": "text", "text": "One ans"}, {"type": "text", "text": "wer."}]},
    {"role": "assistant", "content": None},
    {"role": "assistant", "content": "Another."},
]


@pytest.mark.parametrize(
    ("row", "field", "expected"),
    [
        ({"response": {"text": "Nested"}}, "response.text", "Nested"),
        ({"response.text": "Flat", "response": {"text": "Nested"}}, "response.text", "Flat"),
        ({"response": '{"text": "As JSON"}'}, "Response.text", "As JSON"),
        ({"choices": [{"message": CHAT[-1]}]}, "choices.0.message", "Another."),
        ({"messages": CHAT}, "messages", "One answer.\n\nAnother."),
        ({"messages": CHAT[:2]}, "messages", "no text from the assistant"),
        ({"response": {"body": "x"}}, "response.text", "found: 'response.body'"),
        ({"response": {"body": "x"}}, "response", "such as response.body"),
        ({"choices": []}, "choices.0.text", "'choices' has no part '0'"),
    ],
)
def test_nested_fields_and_chats(tmp_path, row, field, expected):
    (record,) = read(tmp_path / "a.jsonl", json.dumps(row), field=field)
    assert record.text == expected or expected in record.error


def test_the_same_readers_serve_prompts_and_columns(tmp_path):
    chats = json.dumps([{"prompt": CHAT}]).encode()
    assert texts(tmp_path / "a.json.gz", gzip.compress(chats), of_prompts=True) == ["A question?"]
    content = columnar(pyarrow.parquet.write_table, [{"response": {"text": "Nested"}}])
    assert texts(tmp_path / "a.parquet", content, field="response.text") == ["Nested"]


@pytest.mark.parametrize("name", ["a.jl", "a.log", "a.txt", "a"])
def test_a_table_is_known_by_its_content_and_a_field_is_never_ignored(tmp_path, name):
    other = JSON_LINES.replace('"text"', '"body"')
    assert texts(tmp_path / name, JSON_LINES) == texts(tmp_path / name, other, field="body") == TEXTS
    assert texts(tmp_path / name, "id;body\n1;Words\n", field="body") == ["Words"]
    assert texts(tmp_path / name, other) == [other]
    assert "looks like jsonl" in str(*read(tmp_path / name)[0].notes)
    assert texts(tmp_path / name, "Plain words.", field="body") == ["Plain words."]
    assert "--field is not used" in str(*read(tmp_path / name, field="body")[0].notes)


VALUES = st.recursive(st.none() | st.integers() | st.text(max_size=30), lambda inner: st.lists(inner, max_size=3))


@given(st.lists(st.tuples(st.text(), VALUES)), st.sampled_from([None, 1]), st.integers(1, 80), st.booleans())
def test_a_json_array_loses_and_doubles_no_row_wherever_chunks_end(tmp_path_factory, rows, indent, chunk, in_ascii):
    content = json.dumps([{"other": other, "text": text} for text, other in rows], indent=indent, ensure_ascii=in_ascii)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(json_records, "_CHUNK", chunk)
        assert texts(tmp_path_factory.mktemp("json") / "a.json", content, input_format="json") == [
            text for text, _ in rows
        ]


@pytest.mark.parametrize("name", ["a.json", "a.jsonl"])
def test_a_number_too_long_for_python_is_named(tmp_path, name):
    (error,) = texts(tmp_path / name, f'{{"text": "a", "id": {"9" * 5000}}}')
    assert error.startswith("it is not valid JSON (Too deep, or a number")


@given(st.lists(st.text('"\t\n,a1 ').map("x".__add__), min_size=1), st.sampled_from(["a.tsv", "a.csv"]))
def test_a_table_with_every_cell_in_quotes_is_read_as_written(tmp_path_factory, cells, name):
    file = io.StringIO()
    writer = csv.writer(file, delimiter="\t" if name == "a.tsv" else ",", quoting=csv.QUOTE_ALL)
    writer.writerows([("id", "text"), *enumerate(cells)])
    assert texts(tmp_path_factory.mktemp("quoted") / name, file.getvalue()) == cells


def test_a_broken_array_keeps_the_rows_before_and_names_the_line(tmp_path):
    first, error = texts(tmp_path / "a.json", json.dumps(ROWS, indent=2)[:-20])
    assert (first, "line 8" in error) == (TEXTS[0], True)


ALL_SAMPLES = SAMPLES | {"a.csv": b'id,text\n1,"a\nb"\n2,c\n', "a.txt.gz": gzip.compress(b"Words", mtime=0)}
ALL_SAMPLES |= {name: make("Some words.\n\nMore words.") for name, make in documents.MAKERS.items()}


@pytest.mark.parametrize("name", ALL_SAMPLES)
@given(st.lists(st.tuples(st.floats(0, 1), st.integers(0, 9), st.binary(max_size=6)), min_size=1, max_size=3))
def test_any_damage_gives_records_or_a_clear_error(tmp_path_factory, name, edits):
    content = ALL_SAMPLES[name]
    for place, length, new in edits:
        at = int(place * len(content))
        content = content[:at] + new + content[at + length :]
    records = read(tmp_path_factory.mktemp("damaged") / name, content)
    is_bare_header = name.endswith(".csv") and not re.search(rb"\n\s*\w", content)
    assert records or is_bare_header
    for record in records:
        assert record.error is None or record.error.startswith("it"), record.error


@given(st.sampled_from(list(INPUT_FORMATS)), st.binary())
def test_any_bytes_give_records_or_a_clear_error(tmp_path_factory, kind, content):
    records = read(tmp_path_factory.mktemp("bytes") / "a", content, input_format=kind)
    assert records or not content.strip(b" \t\r\n\x0b\x0c\x1c\x1d\x1e\x1f\xa0[]")
    for record in records:
        assert record.error is None or record.error.startswith("it"), record.error


UNDER_CAPS = """
import resource, sys
from hf_watermark.tools.readers.corpus import open_corpus
from hf_watermark.tools.readers.records import Layout
resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
resource.setrlimit(resource.RLIMIT_CPU, (60, 60))
with open_corpus(sys.argv[1:], Layout(encoding="utf-8")) as corpus:
    print(*(record.error for record in corpus), sep="\\n")
"""


@pytest.mark.full
def test_bombs_are_refused_under_a_cap_on_memory_and_time(tmp_path):
    block = b"\n" * 2**22
    for ending, pack in PACKERS.items():
        (tmp_path / f"a.jsonl{ending}").write_bytes(pack(block) * 2000)
    for name, content in {"a.docx": documents.docx("Words"), "a.xlsx": SAMPLES["a.xlsx"]}.items():
        (tmp_path / name).write_bytes(content)
        with zipfile.ZipFile(tmp_path / name, "a", zipfile.ZIP_DEFLATED) as archive:
            archive.writestr("more.xml", block * 12)
    rows = [{"text": "a" * 2**22}] * 70
    (tmp_path / "a.feather").write_bytes(columnar(pyarrow.feather.write_feather, rows, compression="zstd"))
    (tmp_path / "a.pdf").write_bytes(documents.pdf_bomb())
    errors = python("-c", UNDER_CAPS, tmp_path).stdout.splitlines()
    assert ["unpacks to more than the limit" in error for error in errors] == [True] * 8, errors


def test_a_compressed_corpus_is_resumed(cli, model_folder, monkeypatch):
    from hf_watermark.detection import pipeline

    Path("a.json.gz").write_bytes(gzip.compress(json.dumps([{"id": n, "text": "Words"} for n in range(600)]).encode()))
    command = ["detect", "--tokenizer", model_folder, "a.json.gz", "-o", "out.jsonl"]
    detect, batches = pipeline.verdicts, iter([True, False])
    with monkeypatch.context() as patch:
        patch.setattr(pipeline, "verdicts", lambda *a, **k: detect(*a, **k) if next(batches) else 1 / 0)
        cli(*command)
    assert "Going on after 512" in cli(*command)[2]
    assert [json.loads(line)["id"] for line in Path("out.jsonl").read_text().splitlines()] == list(range(600))
