import csv
import io
import json
import unicodedata
from pathlib import Path

import pyarrow.parquet
import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_watermark.tools.readers import rows
from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout
from tests.helpers import clean, write_jsonl

TEXTS = ['Café, “déjà vu”; it costs 5 €.\nShe said "no".', "Señor Müller\twrote | this."]


def read(path, content, **layout):
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(Corpus([(path.name, path)], Layout(**layout)))


def table(delimiter=",", header=("id", "text"), texts=TEXTS):
    lines = io.StringIO()
    csv.writer(lines, delimiter=delimiter, lineterminator="\n").writerows([header, *enumerate(texts)])
    return lines.getvalue()


FILES = {
    "a.txt": (TEXTS[0], TEXTS[:1]),
    "a.jsonl": ("".join(json.dumps({"text": text}, ensure_ascii=False) + "\n" for text in TEXTS), TEXTS),
    "a.csv": (table(), TEXTS),
}
SAVED_AS = {
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decomposed": lambda text: unicodedata.normalize("NFD", text),
    "blank lines": lambda text: text + "\n\n \n",
}


@pytest.mark.parametrize("variant", SAVED_AS)
@pytest.mark.parametrize("name", FILES)
def test_files_as_people_save_them_give_the_clean_text(tmp_path, name, variant):
    content, expected = FILES[name]
    assert [clean(record.text) for record in read(tmp_path / name, SAVED_AS[variant](content))] == expected


@pytest.mark.parametrize(
    "content",
    [
        table(";"),
        table("\t"),
        table(header=("ID", " Text ")),
        "Essays, spring term\n\n" + table(";"),
        "Text\n" + table(),
        table().replace("id,", "id, ").replace("0,", "0, ").replace("1,", "1, "),
        "sep=;\n" + table(";"),
        table().replace("\n1,", "\n\n,\n1,") + ",\n",
    ],
)
def test_spreadsheets_give_the_clean_records(tmp_path, content):
    assert [(record.id, record.text) for record in read(tmp_path / "a.csv", content)] == list(
        zip("01", TEXTS, strict=True)
    )


@given(st.lists(st.text('ab ,;\t"\n|é', min_size=1), max_size=5), st.sampled_from(",;\t"))
def test_any_text_survives_csv(tmp_path_factory, texts, delimiter):
    records = read(tmp_path_factory.mktemp("csv") / "a.csv", table(delimiter, texts=texts))
    assert [record.text for record in records] == texts


def test_parquet_is_read_by_column(tmp_path):
    path = tmp_path / "a.parquet"
    pyarrow.parquet.write_table(pyarrow.table({"id": [7, 8, 9], "Text": [*TEXTS, None]}), path)
    records = read(path, path.read_bytes())
    assert [(r.id, r.text, bool(r.error)) for r in records] == [
        (7, TEXTS[0], False),
        (8, TEXTS[1], False),
        (9, "", True),
    ]


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("Привет, как дела сегодня?", "cp1251"),
        ("Привет, как дела сегодня?", "koi8-r"),
        ("Bugün hava çok güzel, dışarı çıkıp yürüyüş yapmak istiyorum.", "cp1254"),
        ("Wczoraj późnym wieczorem wróciłem do domu i położyłem się spać.", "cp1250"),
        ("Dnes je krásný den a všichni půjdeme odpoledne na procházku k řece.", "iso8859-2"),
        ("Az idő ma nagyon szép, és sétálni megyünk az erdőbe.", "cp1250"),
        ("今日は良い天気ですね", "shift_jis"),
        ("今天天气很好，我们去公园散步。", "gbk"),
        ("It’s fine, isn’t it?", "cp1252"),
        ("naïve café", "cp1252"),
    ],
)
@pytest.mark.parametrize("copies", [1, 300])
def test_a_code_page_is_recognised_and_the_stated_one_wins(tmp_path, text, encoding, copies):
    text = "\n".join([text] * copies)
    (record,) = read(tmp_path / "a.txt", text.encode(encoding))
    assert record.text == text and "is not UTF-8" in record.notes[0].text
    stated = read(tmp_path / "a.txt", text.encode(encoding), encoding="cp850")[0].text
    assert stated == text.encode(encoding).decode("cp850")
    assert read(tmp_path / "a.txt", text.encode("utf-8-sig"), encoding=encoding)[0].text == text


def test_a_code_page_that_shows_only_late_in_a_corpus_is_recognised(tmp_path):
    last = "Bugün hava çok güzel, dışarı çıkıp yürüyüş yapmak istiyorum."
    content = '{"text": "Plain words, and no others"}\n' * 40_000 + f'{{"text": "{last}"}}\n'
    assert read(tmp_path / "a.jsonl", content.encode("cp1254"))[-1].text == last


def test_a_stated_encoding_beats_every_guess(tmp_path):
    assert read(tmp_path / "a.txt", "写一篇小说".encode("gbk"), encoding="gbk")[0].text == "写一篇小说"
    for order in ("le", "be"):
        assert (
            read(tmp_path / "a.txt", "写 a story".encode(f"utf-16-{order}"), encoding="utf-16")[0].text == "写 a story"
        )


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.txt", b"%PDF-1.4\n1 0 obj", "PDF"),
        ("a.zip", b"PK\x03\x04 words", "zip"),
        ("a.doc", b"\xd0\xcf\x11\xe0\xa1", "office file"),
        ("a.txt", b"%!PS words", "PostScript"),
        ("a.jsonl", b"\x1f\x8b\x08", "cut short"),
        ("a.bin", bytes(range(256)) * 4, "binary"),
        ("a.bin", b"\x01\x00\x02\x00" * 50, "binary"),
        ("a.txt", b"words " * 100 + b"\x00", "NUL"),
        ("a.parquet", b"words", "Parquet"),
        ("a.csv", "id,body\n1,words", "found: 'id', 'body'"),
        ("a.csv", "text,text\na,b", "ambiguous"),
        ("a.csv", "id,text\n1,words, and more", "Put quotes"),
        ("a.csv", 'id,text\n1,"words', "quotes are broken"),
        ("a.jsonl", '{"text": 3}', "holds int"),
        ("a.jsonl", '{"text": "\\ud800"}', "surrogate"),
        ("a.jsonl", "[" * 100_000, "not valid JSON"),
        ("a.jsonl", '["words"]', "not a JSON object"),
    ],
    ids=range(17),
)
def test_what_is_not_text_is_never_scored(tmp_path, name, content, cause):
    (record,) = read(tmp_path / name, content)
    assert cause in record.error


def test_a_damaged_line_spoils_only_itself(tmp_path):
    records = read(tmp_path / "a.jsonl", '{"text": "é"}\n'.encode() + b'{"text": "\xff"}\n' + '{"text": "ü"}'.encode())
    assert [(record.text, bool(record.error)) for record in records] == [("é", False), ("", True), ("ü", False)]


def test_a_record_past_the_limit_is_refused_and_the_rest_go_on(tmp_path):
    huge = "a" * (rows.MAX_RECORD_CHARACTERS + 1)
    assert "limit" in read(tmp_path / "a.txt", huge)[0].error
    for name, content in {"a.jsonl": f'{{"text": "{huge}"}}\n{{"text": "b"}}', "a.csv": f"text\n{huge}\nb"}.items():
        first, second = read(tmp_path / name, content)
        assert "limit" in first.error
        assert second.text == "b"


def test_users_text_cannot_act_in_a_spreadsheet_or_a_terminal(cli, model_folder):
    ids = ["=1+1", "+1", "-1", "@SUM(A1)", " =1", "\t=1", "\x1b[2J\x9b\rx\ny"]
    write_jsonl("a.jsonl", [{"id": id_, "text": "Some text."} for id_ in ids])
    _, out, _ = cli("detect", "--tokenizer", model_folder, "a.jsonl")
    assert len(out.splitlines()) == len(ids)
    assert not set(out) & set("\x1b\x9b\r")
    cli("detect", "--tokenizer", model_folder, "a.jsonl", "--output", "out.csv")
    with Path("out.csv").open(encoding="utf-8-sig", newline="") as file:
        assert [row["id"] for row in csv.DictReader(file)] == [f"'{id_}" for id_ in ids[:-1]] + ["\\x1b[2J\\x9b\\rx\ny"]


@pytest.mark.parametrize(
    "content",
    [
        'id,type,body\n1,text,"Some words"',
        "id,type,body\na,text,Words",
        ",body\n0,text",
        "body\ntext\nWords",
        'id,body\n1,"a\ntext\nb"',
    ],
)
def test_a_cell_of_data_is_never_taken_for_the_header(tmp_path, content):
    (record,) = read(tmp_path / "a.csv", content)
    assert "no field 'text'" in record.error
    assert "'body'" in record.error


@pytest.mark.parametrize("delimiter", "\t,")
def test_a_stray_quote_swallows_no_rows(tmp_path, delimiter):
    texts = ['"Hello there', "Nothing odd", 'A record of 12"', "The last"]
    content = "".join(f"{id_}{delimiter}{text}\n" for id_, text in [("id", "text"), *enumerate(texts)])
    assert [record.text for record in read(tmp_path / "a.csv", content)] == texts


@given(st.lists(st.text('ab ,"', min_size=1).filter(str.strip), max_size=8), st.booleans())
def test_a_tsv_without_quoting_loses_and_doubles_no_row(tmp_path_factory, texts, text_first):
    rows = [("id", "text"), *((str(id_), text) for id_, text in enumerate(texts))]
    content = "".join("\t".join(row[::-1] if text_first else row) + "\n" for row in rows)
    records = read(tmp_path_factory.mktemp("tsv") / "a.tsv", content)
    assert [record.id for record in records] == [id_ for id_, _ in rows[1:]]
    assert [record.text.replace('"', "") for record in records] == [text.replace('"', "") for text in texts]


def test_an_unclosed_quote_in_a_csv_costs_its_own_row(tmp_path):
    records = read(tmp_path / "a.csv", 'id,text\n1,"Never closed\n2,Plain\n3,"Quoted, and sound"\n')
    assert [record.text or record.row for record in records] == [2, "Plain", "Quoted, and sound"]


def test_the_limit_counts_characters_and_not_their_escapes(tmp_path):
    text = "я" * 3_300_000
    for name, content in {"a.jsonl": json.dumps({"text": text}), "a.json": json.dumps([{"text": text}])}.items():
        assert read(tmp_path / name, content)[0].text == text
