import io
import json
import random

import pyarrow
import pytest
from pyarrow import parquet

from tests.documents import records, zipped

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
LOGS = {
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


@pytest.mark.parametrize("kind", LOGS)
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
