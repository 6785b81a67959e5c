import io
import json
import random
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import torch
from pyarrow import parquet

from hf_watermark import Detector, Watermark
from tests.documents import records, zipped
from tests.helpers import KEY, parse_jsonl, words, write_jsonl

ASKED, SAID = {"role": "user", "content": "Why?"}, {"role": "assistant", "content": "Because."}
COMPLETION = {"id": "c1", "choices": [{"message": SAID}, {"message": {"role": "assistant", "content": "Or not."}}]}
MESSAGE = {"id": "m1", "type": "message", "role": "assistant", "content": [{"type": "text", "text": "Because."}]}
OUTPUT = [
    {"type": "reasoning", "summary": [{"type": "summary_text", "text": "Hm."}]},
    {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Because."}]},
]


def node(parent, role, **content):
    return {"parent": parent, "message": {"author": {"role": role}, "content": content}}


TREE = {
    "root": {"parent": None, "message": None},
    "old": node("asked", "assistant", parts=["Or not."]),
    "asked": node("root", "user", parts=["Why?"]),
    "thought": node("asked", "assistant", thoughts=[{"content": "Hm."}]),
    "new": node("thought", "assistant", parts=["Because."]),
}
CLAUDE = [
    {"sender": "human", "text": "Why?"},
    {"sender": "assistant", "text": "Because.", "content": MESSAGE["content"]},
]
GEMINI = {
    "responseId": "g2",
    "candidates": [
        {"content": {"parts": [{"text": "Hm.", "thought": True}, {"text": "Because."}]}, "finishReason": "STOP"}
    ],
}
BRANCHES = {
    "q": ASKED,
    "old": {"parentId": "q", "role": "assistant", "content": "Or not."},
    "new": SAID | {"parentId": "q"},
}
LOGS = {
    "Gemini": (GEMINI, "g2", "Hm.\n\nBecause."),
    "Ollama": ({"id": 7, "model": "m", "message": SAID, "done": True}, 7, "Because."),
    "of Ollama": (
        {"id": 7, "model": "m", "response": "Because.", "thinking": "Hm.", "done": True},
        7,
        "Hm.\n\nBecause.",
    ),
    "Open WebUI": (
        {"id": "w", "chat": {"history": {"messages": BRANCHES, "currentId": "new"}, "messages": [ASKED, SAID]}},
        "w",
        "Because.\n\nOr not.",
    ),
    "WebUI": ({"id": "w", "history": {"messages": BRANCHES, "currentId": "new"}}, "w", "Because.\n\nOr not."),
    "gateway": ({"request": {"messages": [ASKED]}, "response": COMPLETION}, "c1", "Because.\n\nOr not."),
    "gateway's": ({"id": 8, "request": "{}", "response": {"body": json.dumps(MESSAGE)}}, 8, "Because."),
    "list of messages": ({"id": 5, "messages": [ASKED, SAID]}, 5, "Because."),
    "messages": ({"id": 5, "messages": [ASKED], "response": COMPLETION}, 5, "Because.\n\nOr not."),
    "ChatGPT": ({"conversation_id": "g1", "mapping": TREE, "current_node": "new"}, "g1", "Hm.\n\nBecause.\n\nOr not."),
    "Claude": ({"uuid": "u1", "chat_messages": CLAUDE}, "u1", "Because."),
    "Chat Completions": (COMPLETION, "c1", "Because.\n\nOr not."),
    "Responses": (
        {"id": "r1", "object": "response", "text": {"format": {}}, "output": OUTPUT},
        "r1",
        "Hm.\n\nBecause.",
    ),
    "Messages": (MESSAGE, "m1", "Because."),
    "batch": ({"id": "b", "custom_id": "q1", "response": {"body": COMPLETION}}, "q1", "Because.\n\nOr not."),
    "batch's": ({"custom_id": "q2", "result": {"type": "succeeded", "message": MESSAGE}}, "q2", "Because."),
}


@pytest.mark.parametrize("kind", LOGS)
def test_a_conversation_is_found_with_no_field(kind):
    row, identity, text = LOGS[kind]
    files = {"a.jsonl": json.dumps(row), "a.json": json.dumps([row], indent=2), "unnamed": json.dumps(row, indent=2)}
    for name, content in (*files.items(), ("a.zip", None)):
        (record,) = records(name, content.encode() if content else zipped({"a.json": files["a.json"]}))
        assert (record.id, record.text) == (identity, text) and kind in record.notes[-1].text


def test_the_default_field_and_a_named_one_come_first():
    row = json.dumps({"text": "Its own", "messages": [SAID], "other": 1}).encode()
    assert [(record.text, record.notes) for record in records("a.jsonl", row)] == [("Its own", ())]
    assert "holds int" in records("a.jsonl", row, field="other")[0].error


def test_a_request_that_failed_keeps_its_id():
    (record,) = records("a.jsonl", b'{"custom_id": "q", "result": {"type": "errored"}}')
    assert record.id == "q" and "failed" in record.error


def test_a_table_of_chats():
    parquet.write_table(pyarrow.Table.from_pylist([{"messages": [ASKED, SAID]}]), file := io.BytesIO())
    assert [record.text for record in records("a.parquet", file.getvalue())] == ["Because."]


def changed(value, generator):
    if generator.random() < 0.08:
        return generator.choice([None, 1, "new", [], {}, [None], [[1]], {"role": 1}, True])
    if isinstance(value, dict):
        return {name: changed(inner, generator) for name, inner in value.items() if generator.random() > 0.05}
    return [changed(inner, generator) for inner in value] if isinstance(value, list) else value


# A reply of Gemini that has lost its end is a chunk, and is joined with the next.
@pytest.mark.parametrize("kind", [kind for kind in LOGS if kind != "Gemini"])
def test_any_change_of_shape_gives_a_record_or_a_clear_error(kind):
    generator = random.Random(kind)
    found = records("a.jsonl", "\n".join(json.dumps(changed(LOGS[kind][0], generator)) for _ in range(300)).encode())
    assert len(found) == 300 and {bool(record.text) for record in found} == {True, False}
    assert all(record.text or record.error.startswith(("it ", "its ", "the chat")) for record in found)


def test_an_answer_beside_the_messages_is_read_or_named():
    log, answer = {"messages": [{"role": "assistant", "content": "Hello."}]}, "Some words. " * 20
    replies = [{"response": {"body": {"choices": [{"text": answer}]}}}, {"completion": answer, "system": answer}]
    wrapped, unknown = records("a.jsonl", "\n".join(json.dumps(log | reply) for reply in replies).encode())
    assert (wrapped.text, len(wrapped.notes)) == (f"Hello.\n\n{answer}", 1)
    assert (unknown.text, unknown.notes[-1].text) == ("Hello.", "Its other fields are not read: completion.")


@pytest.mark.parametrize("blank", [None, "", " \n"])
def test_a_blank_text_field_hides_no_conversation(blank):
    rows = [{"messages": [ASKED, SAID]}, {"object": "response", "output": OUTPUT[1:]}, {"other": 1}]
    found = records("a.jsonl", "\n".join(json.dumps(row | {"text": blank}) for row in rows).encode())
    assert [record.text for record in found] == ["Because.", "Because.", blank or ""]


def test_the_models_role_is_known_under_many_names_and_any_other_is_named():
    rows = [[{"from": name, "value": "Because."}] for name in ("bot", "ChatGPT", "Bard", "gpt", "marvin")]
    *known, unknown = records("a.jsonl", "\n".join(json.dumps({"conversations": row}) for row in rows).encode())
    assert [record.text for record in known] == ["Because."] * 4 and "'marvin'" in unknown.error


def test_a_tool_call_keeps_its_evidence_whoever_escaped_its_letters(tokenizer):
    detector = Detector(Watermark(KEY), tokenizer)
    text = words(tokenizer, 60, detector.watermark)
    arguments = {"body": text + " Привет, Ана" * 20}
    for ensure_ascii in (True, False):
        call = {"function": {"name": "send", "arguments": json.dumps(arguments, ensure_ascii=ensure_ascii)}}
        (record,) = records("a.json", json.dumps({"messages": [{"role": "assistant", "tool_calls": [call]}]}).encode())
        assert json.dumps(arguments, ensure_ascii=False) in record.text
        assert detector.detect(record.text).log_p_value < 0.9 * detector.detect(arguments["body"]).log_p_value


@pytest.mark.parametrize("name", ["a.jsonl", "a.csv", "a.parquet"])
def test_a_field_of_token_ids_is_scored_as_it_is(cli, model_folder, tokenizer, name):
    ids = tokenizer(words(tokenizer, 200) + words(tokenizer, 80, Watermark(KEY), seed=1)).input_ids
    # The tokenizer would give one token for these three.
    ids[:0] = [id_ for letter in "The" for id_ in tokenizer(letter).input_ids]
    rows = [{"ids": ids}, {"ids": [*ids, -100]}, {"ids": [*ids, 10**7]}]
    write_jsonl("a.jsonl", rows)
    Path("a.csv").write_text("ids\n" + "".join(f'"{np.array(row["ids"])}"\n' for row in rows))
    parquet.write_table(pyarrow.Table.from_pylist(rows), "a.parquet")
    options = ["--tokenizer", model_folder, name, "--field", "ids", "--json"]
    status, out, _ = cli("detect", *options, "--no-combined")
    result, padded, foreign = parse_jsonl(out)
    expected = Detector(Watermark(KEY), tokenizer).detect_ids(torch.tensor(ids))
    assert result["num_scored_tokens"] == expected.num_scored_tokens.item()
    assert result["log_p_value"] == pytest.approx(expected.log_p_value.item())
    assert status == 1 and "-100" in padded["error"] and "10000000" in foreign["error"]
    located = parse_jsonl(cli("locate", *options)[1])[0]
    assert located["extracted_text"] == tokenizer.decode(ids)
    assert located["spans"][0]["start"] == pytest.approx(len(tokenizer.decode(ids[:203])), abs=60)


def test_token_ids_are_tested_in_groups_and_refused_if_they_were_shortened(cli, model_folder, tokenizer):
    ids = tokenizer(words(tokenizer, 40, Watermark(KEY))).input_ids
    cells = [ids[:20], ids[20:], str(np.arange(2000))]
    write_jsonl("a.jsonl", [{"ids": cell, "user": "ana"} for cell in cells])
    out = cli("detect", "--tokenizer", model_folder, "a.jsonl", "--field", "ids", "--group-by", "user", "--json")[1]
    group, shortened = parse_jsonl(out)
    assert (group["is_watermarked"], group["num_texts"]) == (True, 2) and "middle was left out" in shortened["error"]
