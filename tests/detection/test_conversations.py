"""What the assistant wrote in a log, and what a helper model reads before it."""

import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection.conversation import Conversation, written_by_assistant
from hf_watermark.detection.helper_model import Predictor
from tests.helpers import KEY, words, write_jsonl

ASKED = [{"role": "system", "content": "Be brief."}, {"role": "user", "content": "Why?"}]
PLACES = {
    "content": lambda text: {"content": text},
    "parts": lambda text: {"content": [{"type": "text", "text": text[:50]}, {"type": "text", "text": text[50:]}]},
    "reasoning_content": lambda text: {"content": None, "reasoning_content": text},
    "reasoning": lambda text: {"content": "", "reasoning": text},
    "thinking": lambda text: {"content": [{"type": "thinking", "thinking": text, "signature": "x"}]},
    "refusal": lambda text: {"content": None, "refusal": text},
    "refusal beside text": lambda text: {"content": "No.", "refusal": text},
    "text's value": lambda text: {"content": [{"type": "text", "text": {"value": text, "annotations": []}}]},
    "transcript": lambda text: {"content": None, "audio": {"id": "1", "data": "AAAA", "transcript": text}},
    "thinking_blocks": lambda text: {"thinking_blocks": [{"type": "thinking", "thinking": text}]},
    "reasoning_details": lambda text: {"reasoning_details": [{"type": "reasoning.text", "text": text}]},
    "summary": lambda text: {"content": [{"type": "reasoning", "content": "Hm.", "summary": [{"text": text}]}]},
    "tool_calls": lambda text: {"tool_calls": [{"function": {"name": "f", "arguments": json.dumps({"a": text})}}]},
    "parsed calls": lambda text: {"tool_calls": [{"function": {"name": "f", "arguments": {"a": [text]}}}]},
    "broken calls": lambda text: {"tool_calls": [{"function": {"name": "f", "arguments": '{"a": "' + text}}]},
    "function_call": lambda text: {"function_call": {"name": "f", "arguments": json.dumps({"a": text})}},
    "tool_use": lambda text: {"content": [{"type": "tool_use", "id": "1", "name": "f", "input": {"a": text}}]},
}


@pytest.fixture
def read_by_helper(monkeypatch):
    """The (ids, prompt) of each turn that a helper model is given."""
    seen, predict = [], Predictor.predict

    def noting(self, texts, prompts):
        seen.extend(zip([ids.tolist() for ids in texts], prompts, strict=True))
        return predict(self, texts, prompts)

    monkeypatch.setattr(Predictor, "predict", noting)
    return seen


@pytest.mark.parametrize("place", PLACES.values(), ids=PLACES)
def test_all_that_the_assistant_wrote_is_scored_and_nothing_that_others_wrote(tokenizer, place):
    detector, marked = Detector(Watermark(KEY), tokenizer), words(tokenizer, 60, Watermark(KEY))
    ours, _ = written_by_assistant(Conversation.of([*ASKED, {"role": "assistant", **place(marked)}]))
    assert detector.detect(ours).log_p_value < 0.8 * detector.detect(marked).log_p_value < -20
    for role in ("user", "system", "tool"):
        assert written_by_assistant(Conversation.of([{"role": role, **place(marked)}]))[0] == ""


def test_a_calls_strings_are_scored_as_json_and_as_they_are():
    call = {"function": {"name": "write", "arguments": json.dumps({"code": 'print("a")\n', "name": "b"})}}
    text, _ = written_by_assistant(Conversation.of([{"role": "assistant", "tool_calls": [call]}]))
    assert text == call["function"]["arguments"] + '\n\nprint("a")\n'


def test_results_of_tools_inside_an_assistants_message_are_not_its_own():
    parts = [{"type": "tool_result", "content": "theirs"}, {"type": "image"}, {"type": "text", "text": "ours"}]
    conversation = Conversation.of([{"role": "assistant", "content": parts}])
    assert (written_by_assistant(conversation)[0], conversation.left_out) == ("ours", {"assistant": {"image"}})


def test_a_repeated_thought_is_read_once_and_text_in_an_unknown_field_is_named():
    thoughts = {"reasoning": "Hm. So.", "reasoning_details": [{"type": "reasoning.text", "text": "So."}]}
    others = {"id": "msg_1", "draft": {"body": "word " * 50}}
    conversation = Conversation.of([{"role": "assistant", "content": "Yes.", **thoughts, **others}])
    assert (written_by_assistant(conversation)[0], conversation.left_out) == (
        "Hm. So.\n\nYes.",
        {"assistant": {"draft"}},
    )


NAMES = st.sampled_from(["type", "text", "content", "function", "arguments", "tool_calls", "input", "thinking", "id"])
VALUES = st.recursive(
    st.none() | st.integers() | st.text(max_size=3) | NAMES | st.sampled_from(["tool_use", "tool_result"]),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(NAMES, inner, max_size=3),
    max_leaves=8,
)


@given(st.lists(st.dictionaries(NAMES, VALUES, max_size=3), max_size=3))
def test_any_messages_give_turns_that_lie_where_the_log_says(fields):
    text, log = written_by_assistant(Conversation.of([{"role": "assistant", **one} for one in fields]))
    for number, start in zip(log.numbers, log.starts, strict=True):
        turn = written_by_assistant(Conversation([log.conversation.messages[number]]))[0]
        assert turn
        assert text[start:].startswith(turn)


def test_messages_are_read_in_the_template_wherever_a_prompt_is_taken(chat_tokenizer, model, read_by_helper):
    detector, text = Detector(Watermark(KEY), chat_tokenizer, model=model), words(chat_tokenizer, 20)
    written = chat_tokenizer.apply_chat_template(ASKED, tokenize=False, add_generation_prompt=True)
    assert detector.detect(text, ASKED) == detector.detect(text, written)
    detector.analyze(text, [*ASKED, {"role": "assistant", "content": text}])
    detector.detect_together([text, text], ASKED)
    Keyring({"a": detector}).detect([text, text], [ASKED, written])
    assert [prompt for _, prompt in read_by_helper] == [written] * 7


def test_with_no_prompt_a_chat_helper_reads_an_answer_to_a_blank_request(
    chat_tokenizer, tokenizer, model, read_by_helper
):
    for own in (chat_tokenizer, tokenizer):
        Detector(Watermark(KEY), own, model=model).detect("Some text to be checked.")
    assert [prompt for _, prompt in read_by_helper] == ["<user><assistant>", None]


def test_without_a_template_the_helper_reads_the_users_turns_and_says_so(tokenizer, model, read_by_helper, caplog):
    Detector(Watermark(KEY), tokenizer, model=model).detect("Some text to be checked.", ASKED)
    assert (read_by_helper[0][1], "no chat template" in caplog.text) == ("Why?", True)


@pytest.mark.parametrize("prompt", [5, [{"content": "no role"}], [["a", "b"]], b"bytes"])
def test_what_is_no_prompt_is_refused(tokenizer, prompt):
    with pytest.raises((TypeError, ValueError), match="prompt"):
        Detector(Watermark(KEY), tokenizer).detect("Some text.", prompt)


def test_a_log_is_read_turn_by_turn(cli, chat_folder, chat_tokenizer, read_by_helper):
    first, second = words(chat_tokenizer, 30, Watermark(KEY)), words(chat_tokenizer, 30, Watermark(KEY), seed=1)
    later = [{"role": "assistant", "content": first}, {"role": "user", "content": "And?"}]
    write_jsonl("log.jsonl", [{"messages": [*ASKED, *later, {"role": "assistant", "content": second}]}])
    expected = [
        (text, chat_tokenizer.apply_chat_template(before, tokenize=False, add_generation_prompt=True))
        for text, before in ((first, ASKED), (second, ASKED + later))
    ]
    for command in ("detect", "locate"):
        read_by_helper.clear()
        options = ["--tokenizer", chat_folder, "--model", chat_folder, "--field", "messages", "--chat"]
        assert "Watermark found" in cli(command, "log.jsonl", *options)[1]
        assert [(chat_tokenizer.decode(ids).rstrip(), prompt) for ids, prompt in read_by_helper] == expected
