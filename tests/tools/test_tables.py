"""`detect_table` on every kind of table, held to the command's rows."""

import json
import pickle
import sys
from types import MappingProxyType

import datasets
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pytest
import torch
from datasets.fingerprint import Hasher
from hypothesis import given
from hypothesis import strategies as st
from transformers import AutoTokenizer

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.generation.mark import mark_of
from hf_watermark.tools import tables
from hf_watermark.tools.readers import rows
from tests.helpers import GPT2, KEY, parse_jsonl, python, words, write_jsonl

FROM_ARROW = {
    "table": lambda table: table,
    "batch": lambda table: pa.RecordBatch.from_arrays([c.combine_chunks() for c in table.columns], schema=table.schema),
    "pandas": lambda table: table.to_pandas(),
    "pandas over arrow": lambda table: table.to_pandas(types_mapper=pd.ArrowDtype),
    "polars": pl.from_arrow,
    "lists": lambda table: table.to_pydict(),
    "arrays": lambda table: {name: table[name].to_numpy() for name in table.column_names},
}
kinds = pytest.mark.parametrize("kind", FROM_ARROW)


def as_rows(table):
    if isinstance(table, pd.DataFrame):
        table = {name: [None if cell is pd.NA else cell for cell in table[name]] for name in table}
    if isinstance(table, dict):
        return [dict(zip(table, cells, strict=True)) for cells in zip(*table.values(), strict=True)]
    return table.to_dicts() if isinstance(table, pl.DataFrame) else table.to_pylist()


@pytest.fixture(scope="module")
def detector(tokenizer):
    return Detector(Watermark(KEY), tokenizer)


@pytest.fixture(scope="module")
def texts(tokenizer):
    marked, plain = words(tokenizer, 40, Watermark(KEY)), words(tokenizer, 600, seed=1)
    return [marked, None, plain, "", plain + marked, marked.replace(" ", " \u200b")]


@pytest.fixture(scope="module")
def columns(texts, tokenizer):
    turns = (("user", "Hello"), ("assistant", texts[0]))
    chat = [{"role": role, "content": content} for role, content in turns]
    return {
        "text": texts,
        "chat": [chat, None, chat[:1], [], chat * 2, chat[1:]],
        "ids": [tokenizer(texts[0]).input_ids, None, [1, 2, 3], [], [-100, 5], [10**6]],
        "reply": [{"text": text} for text in texts],
    }


@pytest.mark.parametrize("field", ["text", "chat", "ids", "reply.text"])
def test_every_kind_of_table_gets_the_commands_rows(cli, model_folder, detector, columns, field):
    pyarrow.parquet.write_table(arrow := pa.table(columns), "table.parquet")
    printed = parse_jsonl(cli("detect", "--tokenizer", model_folder, "table.parquet", "--field", field, "--json")[1])
    names = detector.result_schema().names
    expected = [{name: row.get(name) for name in names} for row in printed]
    assert (expected[0]["is_watermarked"], expected[1]["is_watermarked"]) == (True, None)
    for convert in FROM_ARROW.values():
        result = detector.detect_table(table := convert(arrow), field)
        assert type(result) is type(table)
        assert list(as_rows(result)[0]) == [*columns, *names]
        assert [{name: row[name] for name in names} for row in as_rows(result)] == expected
        assert list(as_rows(table)[0]) == list(columns)


def test_the_columns_are_the_commands_also_for_a_keyring(cli, model_folder, detector, texts, tmp_path):
    (tmp_path / "ring.toml").write_text('[keys.ours]\nkey_env = "HF_WATERMARK_KEY"\n')
    ring = Keyring({"ours": detector})
    corpus = write_jsonl(tmp_path / "corpus.jsonl", [{"text": texts[0]}])
    for checker, options in ((detector, ()), (ring, ("--keyring", "ring.toml"))):
        assert cli("detect", "--tokenizer", model_folder, corpus, *options, "-o", "out.csv", "--overwrite")[0] == 0
        header = (tmp_path / "out.csv").read_text("utf-8-sig").splitlines()[0]
        assert header.split(",") == ["id", "file", "row", *checker.result_schema().names]


@kinds
def test_a_keyring_names_the_key_of_a_text_and_of_its_passages(tokenizer, detector, texts, kind):
    ring = Keyring({"theirs": Detector(Watermark(KEY[::-1]), tokenizer), "ours": detector})
    marked, null, plain, *_ = as_rows(ring.detect_table(FROM_ARROW[kind](pa.table({"text": texts}))))
    assert [(row["name"], row["revoked"]) for row in (marked, null, plain)] == [
        ("ours", False),
        (None, None),
        (None, False),
    ]
    assert marked["passages"] == [span.to_dict() for span in ring.analyze(texts[0]).spans] != []


@kinds
def test_the_types_do_not_depend_on_the_rows(detector, texts, kind):
    def types(column):
        result = detector.detect_table(FROM_ARROW[kind](pa.table({"text": column})), prefix="mark_")
        if isinstance(result, dict):
            return pa.table({name: result[name] for name in list(result)[1:]}).schema
        return list(result.dtypes)[1:] if hasattr(result, "dtypes") else result.schema.remove(0)

    usual = types(texts)
    assert [types(column) for column in (pa.array([], pa.string()), pa.nulls(2), [""], [1.5])] == [usual] * 4
    assert isinstance(usual, list) or usual == detector.result_schema("mark_")


@pytest.mark.parametrize("index", [[5, 5, 0, 9, 9, 1], list("fedcba"), pd.MultiIndex.from_product([[1, 0], [*"abc"]])])
def test_a_frame_keeps_its_index_and_can_be_filtered_and_stored(detector, texts, index, tmp_path):
    frame = pd.DataFrame({"text": texts, 7: range(6)}, index=index)
    result = detector.detect_table(frame)
    pd.testing.assert_frame_equal(result[["text", 7]], frame)
    assert list(result[result.is_watermarked][7])[:1] == [0]
    assert list(result[result.error.notna()][7]) == [1]
    result.drop(columns=7).to_parquet(tmp_path / "results.parquet")
    assert pd.read_parquet(tmp_path / "results.parquet").p_value.equals(result.p_value)
    assert detector.detect_table({"text": frame.text})["p_value"] == [row["p_value"] for row in as_rows(result)]


def test_a_cell_that_cannot_be_read_gets_an_error_and_no_verdict(detector, texts, monkeypatch):
    monkeypatch.setattr(rows, "MAX_RECORD_CHARACTERS", 1000)
    monkeypatch.setattr(tables, "TEXTS_AT_ONCE", 4)
    endless = []
    endless.append(endless)
    causes = [(null, "null") for null in (None, np.nan, pd.NA, np.float32("nan"))]
    causes += [(3, "int"), (b"bytes", "bytes"), ({"a": 1}, "dict"), (["a"], "list"), (endless, "nested")]
    causes += [("long " * 201, "limit"), ("\ud800", "surrogate"), (pd.Timestamp(0), "Timestamp")]
    *bad, good = as_rows(detector.detect_table({"text": [*(cell for cell, _ in causes), texts[0]]}))
    assert (good["is_watermarked"], good["error"]) == (True, None)
    for row, (_, cause) in zip(bad, causes, strict=True):
        assert cause in row["error"]
        assert [name for name in list(row)[1:] if row[name] is not None] == ["error"]


def test_bytes_that_are_no_utf8_spoil_only_their_row(detector, texts):
    column = pa.array([b"Fine", texts[0].encode(), b"caf\xe9", b"Fine"]).view(pa.string())
    result = detector.detect_table(pa.table({"text": column}))
    assert result["is_watermarked"].to_pylist() == [False, True, None, False]
    assert "UTF-8" in result["error"][2].as_py()


def test_other_layouts_of_a_column_are_read(detector, tokenizer, texts):
    ids, column = tokenizer(texts[0]).input_ids, pa.array(texts[:1])
    layouts = [column.dictionary_encode(), column.cast(pa.large_string()), pa.chunked_array([column[:0], column])]
    layouts += [np.array(texts[:1]), pd.Categorical(texts[:1]), tuple(texts[:1]), pl.Series(texts[:1])]
    layouts += [np.array([ids]), torch.tensor([ids]), [json.dumps(ids)]]
    for layout in layouts:
        assert detector.detect_table(MappingProxyType({"Text": layout}))["is_watermarked"] == [True]


@given(st.lists(st.none() | st.text(max_size=80) | st.integers(), max_size=6))
def test_each_row_gets_what_its_text_gets_alone(detector, cells):
    expected = [detector.analyze(cell).p_value if isinstance(cell, str) else None for cell in cells]
    assert detector.detect_table({"text": cells})["p_value"] == pytest.approx(expected)


@kinds
def test_no_column_is_overwritten(detector, kind):
    table = FROM_ARROW[kind](pa.table({"text": ["Words"], "Score": [7]}))
    with pytest.raises(ValueError, match=r"'Score'.*prefix="):
        detector.detect_table(table)
    result = detector.detect_table(table, prefix="new_")
    assert as_rows(result)[0]["Score"] == 7
    with pytest.raises(ValueError, match="new_is_watermarked"):
        detector.detect_table(result, prefix="new_")


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (({"body": ["a"]},), ValueError, "no column 'text' .found: 'body'"),
        ((pd.DataFrame([["a", "b"]], columns=["text", "text"]),), ValueError, "2 columns are called"),
        (({"text": "One row"},), TypeError, "batched=True"),
        (({"text": None},), TypeError, "must be a list"),
        ((["a"],), TypeError, "use detect"),
        ((pl.LazyFrame({"text": ["a"]}),), TypeError, "lazy frame"),
        (({"text": ["a"]}, 0), TypeError, "field must be"),
        (({"text": ["a"]}, "text", None), TypeError, "prefix must be"),
    ],
)
def test_a_wrong_table_or_argument_is_named(detector, arguments, error, message):
    with pytest.raises(error, match=message):
        detector.detect_table(*arguments)


def test_frames_and_dicts_need_no_pyarrow_and_pickle_as_plain_data(detector, texts, monkeypatch):
    frame = pl.DataFrame({"text": texts})
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    assert detector.detect_table(frame)["is_watermarked"][0] is True
    assert b"hf_watermark" not in pickle.dumps(detector.detect_table({"text": texts}))
    with pytest.raises(ValueError, match="parquet"):
        detector.result_schema()


@pytest.mark.parametrize("format", [None, "numpy", "torch", "arrow", "polars"])
def test_a_dataset_whose_first_batches_have_only_nulls_or_no_passage(detector, texts, format):
    dataset = datasets.Dataset.from_dict({"text": [None, None, "a", "b", *texts]}).with_format(format)
    result = dataset.map(detector.detect_table, batched=True, batch_size=2, writer_batch_size=2).with_format(None)
    assert format == "polars" or result.data.schema.remove(0).types == detector.result_schema().types
    assert result.to_dict() == detector.detect_table(dataset.with_format(None)[:])


def test_a_datasets_other_columns_are_not_decoded(detector):
    features = datasets.Features({"text": datasets.Value("string"), "picture": datasets.Image()})
    dataset = datasets.Dataset.from_dict({"text": ["a"], "picture": [{"bytes": b"broken", "path": None}]}, features)
    assert dataset.map(detector.detect_table, batched=True).features["picture"] == features["picture"]


@pytest.mark.full
def test_the_caches_fingerprint_follows_the_key_and_the_settings(tokenizer, detector):
    others = [
        Detector(Watermark(KEY), tokenizer, **one) for one in ({"alpha": 0.01}, {"repair": False}, {"ignore": "A"})
    ]
    others += [Detector(Watermark(KEY), tokenizer, rule) for rule in ("aaronson", lambda p: p, lambda p: p * p)]
    others += [Detector(Watermark(KEY[::-1]), tokenizer), Detector(Watermark(KEY, context_width=3), tokenizer)]
    others += [Keyring({"a": detector}), Keyring({"b": detector}), Keyring({"a": others[-2]})]
    hashes = [Hasher.hash(checker.detect_table) for checker in (detector, *others)]
    assert len(set(hashes)) == len(hashes)
    assert Hasher.hash(Watermark(KEY)) == Hasher.hash(Watermark(KEY)) != Hasher.hash(Watermark(KEY[::-1]))


def test_no_secret_goes_into_the_caches_fast_hash(detector, monkeypatch):
    hashed, hash_bytes = [], Hasher.hash_bytes
    monkeypatch.setattr(Hasher, "hash_bytes", staticmethod(lambda value: hashed.append(value) or hash_bytes(value)))
    dataset, watermark = datasets.Dataset.from_dict({"text": ["a"]}), detector.watermark
    for function in (detector.detect_table, Keyring({"a": detector}).detect_table, lambda batch: watermark and batch):
        dataset.map(function, batched=True)
    secret = mark_of(watermark).key.reveal()
    assert secret in pickle.dumps(detector)
    assert sum(b"scrypt$" in value for value in hashed) == 3
    assert not any(secret in value or KEY.encode() in value for value in hashed)


@pytest.mark.full
def test_a_later_process_finds_the_cache_again():
    code = f"""
from datasets.fingerprint import Hasher
from transformers import AutoTokenizer
from hf_watermark import Detector, Watermark
detector = Detector(Watermark.from_env(), AutoTokenizer.from_pretrained({GPT2!r}), "contextual")
detector.detect_table({{"text": ["It has been used since it was built."]}})
print(Hasher.hash(detector.detect_table))
"""
    unused = Detector(Watermark(KEY), AutoTokenizer.from_pretrained(GPT2), "contextual")
    assert python("-c", code).stdout.strip() == Hasher.hash(unused.detect_table)
