import gzip
import itertools
import json
import random

import pytest

from hf_watermark.tools.readers import json_records
from hf_watermark.tools.readers.corpus import Corpus
from hf_watermark.tools.readers.records import Layout
from tests import streams
from tests.documents import mail, records
from tests.streams import PROTOCOLS, as_events, as_lines, chat_completions, shuffled_together
from tests.tools.readers.test_chat_logs import changed

TEXTS = ['The "Gull" sails at six.\n\nПриходи, café 🙂 and all.', "Another answer altogether.", "And a third one."]
HEADERS = "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nset-cookie: " + "a b " * 99 + "\r\n\r\n"
FILES = {
    "answer.txt": lambda chunks: as_events(chunks) + "data: [DONE]\n\n",
    "curl -i": lambda chunks: HEADERS + ": keep-alive\r\n\r\n" + as_events(chunks).replace("\n", "\r\n"),
    "no blank lines.jsonl": lambda chunks: "".join(f"data:{line}\n" for line in as_lines(chunks).splitlines()),
    "times.log": lambda chunks: "".join(
        f"12:00:01 app-1 | {line}\n" for line in as_events(chunks).splitlines() if line
    ),
    "indented.sse": lambda chunks: "".join(
        "data: " + json.dumps(chunk, indent=1).replace("\n", "\ndata: ") + "\n\n" for chunk in chunks
    ),
    "a.jsonl": as_lines,
    "lines.txt": as_lines,
    "a.json": lambda chunks: json.dumps(chunks, indent=2),
    "events.gateway.jsonl": lambda chunks: json.dumps({"request": {"model": "m"}, "response": as_events(chunks)}),
    "lines.gateway.jsonl": lambda chunks: json.dumps({"request": "{}", "response": {"body": as_lines(chunks)}}),
    "list.gateway.jsonl": lambda chunks: json.dumps({"chunks": chunks}),
    "field.jsonl": lambda chunks: json.dumps({"text": as_events(chunks)}),
}


def texts_of(found):
    return [record.error or record.text for record in found]


def told(record):
    return " ".join(note.text for note in record.notes)


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stream_is_one_answer_however_it_was_saved(protocol, name):
    (record,) = records(name, FILES[name](protocol(TEXTS[0])).encode())
    assert texts_of([record]) == TEXTS[:1] and "cut off" not in told(record)


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_answers_that_follow_each_other_are_apart_even_under_one_name(protocol):
    chunks = [chunk for text in TEXTS for chunk in protocol(text)]
    for name, content in {"a.txt": as_events(chunks), "a.jsonl": as_lines(chunks)}.items():
        assert texts_of(records(name, content.encode())) == TEXTS


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_interleaved_answers_are_told_apart_or_the_rows_say_that_they_cannot_be(protocol, seed):
    answers = [protocol(text, str(number)) for number, text in enumerate(TEXTS)]
    found = records("a.txt", as_events(shuffled_together(answers, random.Random(seed))).encode())
    if protocol is streams.messages:  # Only its first event names the answer.
        assert len(found) == 3 and all(
            record.text in TEXTS or "mixed" in told(record) + str(record.error) for record in found
        )
    else:
        assert sorted(texts_of(found)) == sorted(TEXTS)
    wrapped = [[{"request_id": n, "chunk": chunk} for chunk in protocol(text)] for n, text in enumerate(TEXTS, 1)]
    found = records("a.jsonl", as_lines(shuffled_together(wrapped, random.Random(seed))).encode())
    assert sorted(texts_of(found)) == sorted(TEXTS)


@pytest.mark.parametrize("seed", range(5))
def test_interleaved_choices_are_one_row_as_in_a_whole_reply(seed):
    choices = [chat_completions(text, index=number) for number, text in enumerate(TEXTS)]
    (record,) = records("a.txt", as_events(shuffled_together(choices, random.Random(seed))).encode())
    assert (record.id, record.text) == ("a", "\n\n".join(TEXTS))


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_a_stream_that_was_cut_off_gives_what_it_has_with_a_note(protocol):
    whole = as_events(protocol(TEXTS[0] * 9))
    (record,) = records("a.txt", whole[: len(whole) // 2].encode())
    assert len(record.text) > 3 * len(TEXTS[0]) and (TEXTS[0] * 9).startswith(record.text) and "cut off" in told(record)
    packed = gzip.compress(as_events(protocol(str(random.Random(0).sample(range(9999), 999)))).encode())
    answer, fault = records("a.txt.gz", packed[: len(packed) // 2])
    assert "cut off" in told(answer) and "cut short" in fault.error


def test_thoughts_and_tool_calls_are_joined_too():
    def chunk(**delta):
        return {"id": "a", "choices": [{"index": 0, "delta": delta}]}

    def call(index, arguments):
        return chunk(tool_calls=[{"index": index, "function": {"arguments": arguments}}])

    def delta(index, **fields):
        return {"type": "content_block_delta", "index": index, "delta": fields}

    of_openai = [chunk(reasoning="H"), chunk(reasoning="m."), call(0, '{"a"'), call(1, "{}"), call(0, ": 1}")]
    of_anthropic = [delta(0, thinking="H"), delta(1, partial_json='{"a"'), delta(0, thinking="m.")]
    of_anthropic += [delta(1, partial_json=": 1}"), delta(2, partial_json="{}")]
    for chunks in (of_openai, of_anthropic):
        assert texts_of(records("a.txt", as_events(chunks).encode())) == ['Hm.\n\n{"a": 1}\n\n{}']


@pytest.mark.parametrize(
    ("protocol", "field"), [(chat_completions, "choices.0.delta.content"), (streams.ollama_generate, "response")]
)
def test_a_field_that_is_named_as_in_the_chunks_holds_the_whole_answer(protocol, field):
    assert texts_of(records("a.jsonl", as_lines(protocol(TEXTS[0])).encode(), field=field)) == TEXTS[:1]


def test_nothing_beside_the_events_is_dropped():
    events, essay = as_events(chat_completions(TEXTS[0] * 3)).split("\n\n"), "* A point that was made.\n" * 20
    events[5] = events[5][:30]
    found = records("a.txt", (essay + "\n\n".join(events)).encode())
    assert [bool(record.error) for record in found] == [False, True, False] and found[2].text == essay
    (record,) = records("a.eml", mail(essay + "\n\n".join(events), attached={}))
    assert essay.strip() in record.text and "broken" in told(record)


def test_what_only_resembles_a_stream_is_left_alone():
    explained = "A server sends lines like this one, and a client reads them in turn.\n" * 4 + 'data: {"a": 1}\n'
    assert texts_of(records("a.txt", explained.encode())) == [explained]
    rows = [{"text": "A", "type": "ping"}, {"text": "B", "choices": [], "usage": 1}]
    rows += [{"text": text, "response": "Yes", "done": False} for text in "CD"]
    assert texts_of(records("a.jsonl", as_lines(rows).encode())) == list("ABCD")
    events = as_events(chat_completions(TEXTS[0]))
    assert texts_of(records("a.txt", events.encode(), input_format="text")) == [events]
    unknown = records("a.txt", as_events([{"token": {"piece": "A"}}] * 30).encode())
    assert unknown and all(record.error for record in unknown)


@pytest.mark.parametrize("size", [2, 3])
def test_processes_share_a_log_of_chunks_and_other_rows(tmp_path, size, monkeypatch):
    monkeypatch.setattr(json_records, "_WAIT_IF_ENDED", 2)
    answers = [protocol(TEXTS[0] * 2, f"{n}") for n, protocol in enumerate(PROTOCOLS)]
    chunks = shuffled_together([*answers, [{"text": f"Row {n}"} for n in range(40)]], random.Random(size))
    (path := tmp_path / "a.jsonl").write_text(as_lines(chunks))
    corpus = Corpus([("a.jsonl", path)], Layout())
    shares = [list(corpus.share(rank, size)) for rank in range(size)]
    assert all(shares) and texts_of(corpus).count(TEXTS[0] * 2) == len(PROTOCOLS)
    assert sorted(itertools.chain(*shares), key=lambda record: record.position) == list(corpus)


def test_an_answer_that_never_ends_does_not_hold_up_all_the_rows_after_it():
    rows = itertools.chain(
        enumerate(chat_completions("Cut off here")[:3]), zip(itertools.count(3), itertools.repeat({}))
    )
    assert next(json_records.joined(rows))[1].fields["choices"][0]["message"]["content"] == "Cut off"


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_any_change_of_shape_gives_records_or_clear_errors(protocol):
    generator = random.Random(protocol.__name__)
    chunks = [changed(chunk, generator) for _ in range(150) for chunk in protocol("Some words")]
    found = records("a.jsonl", as_lines(chunks).encode())
    assert any(record.text for record in found)
    assert all(record.error is None or record.error.startswith(("it ", "its ", "the chat")) for record in found)
