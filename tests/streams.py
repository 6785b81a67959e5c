"""Streamed answers in each protocol, written from the APIs' documented events and without the package."""

import json
import re


def pieces(text):
    return re.findall(r"\s*\S{1,4}|\s+", text)


def chat_completions(text, name="a", index=0):
    def chunk(delta, reason=None):
        choice = {"index": index, "delta": delta, "finish_reason": reason}
        return {"id": name, "object": "chat.completion.chunk", "choices": [choice]}

    deltas = [{"role": "assistant", "content": ""}, *({"content": piece} for piece in pieces(text))]
    usage = {"id": name, "object": "chat.completion.chunk", "choices": [], "usage": {"total_tokens": 1}}
    return [*map(chunk, deltas), chunk({}, "stop"), usage]


def completions(text, name="a"):
    choices = [{"index": 0, "text": piece, "finish_reason": None} for piece in pieces(text)]
    choices[-1]["finish_reason"] = "length"
    return [{"id": name, "object": "text_completion", "choices": [choice]} for choice in choices]


def responses(text, name="a"):
    place = {"item_id": f"item of {name}", "output_index": 0, "content_index": 0}
    item = {"id": place["item_id"], "type": "message", "role": "assistant"}
    output = [item | {"content": [{"type": "output_text", "text": text}]}]
    events = [
        {"type": "response.created", "response": {"id": name, "object": "response", "text": None, "output": []}},
        {"type": "response.output_item.added", "output_index": 0, "item": item | {"content": []}},
        *({"type": "response.output_text.delta", "delta": piece} | place for piece in pieces(text)),
        {"type": "response.output_text.done", "text": text} | place,
        {"type": "response.completed", "response": {"id": name, "object": "response", "text": None, "output": output}},
    ]
    return [event | {"sequence_number": number} for number, event in enumerate(events)]


def messages(text, name="a"):
    deltas = ({"type": "text_delta", "text": piece} for piece in pieces(text))
    return [
        {"type": "message_start", "message": {"id": name, "type": "message", "role": "assistant", "content": []}},
        {"type": "content_block_start", "index": 0, "content_block": {"type": "text", "text": ""}},
        {"type": "ping"},
        *({"type": "content_block_delta", "index": 0, "delta": delta} for delta in deltas),
        {"type": "content_block_stop", "index": 0},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}},
        {"type": "message_stop"},
    ]


def gemini(text, name="a"):
    candidates = [{"content": {"role": "model", "parts": [{"text": piece}]}} for piece in pieces(text)]
    candidates[-1]["finishReason"] = "STOP"
    return [{"candidates": [candidate], "responseId": name} for candidate in candidates]


def ollama_chat(text, name="a"):
    chunks = [{"message": {"role": "assistant", "content": piece}, "done": not piece} for piece in [*pieces(text), ""]]
    return [{"model": name} | chunk for chunk in chunks]


def ollama_generate(text, name="a"):
    return [{"model": name, "response": piece, "done": not piece} for piece in [*pieces(text), ""]]


def as_events(chunks):
    events = (f"event: {chunk['type']}\n" if "type" in chunk else "" for chunk in chunks)
    return "".join(f"{event}data: {json.dumps(chunk)}\n\n" for event, chunk in zip(events, chunks, strict=True))


def as_lines(chunks):
    return "".join(json.dumps(chunk) + "\n" for chunk in chunks)


def shuffled_together(streams, generator):
    """Each stream keeps its own order."""
    turns = [number for number, stream in enumerate(streams) for _ in stream]
    generator.shuffle(turns)
    rests = list(map(iter, streams))
    return [next(rests[number]) for number in turns]


PROTOCOLS = (chat_completions, completions, responses, messages, gemini, ollama_chat, ollama_generate)
