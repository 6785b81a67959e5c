"""`generate` with a chat model."""

import pytest
import torch
from transformers import GPT2LMHeadModel

from tests.helpers import parse_jsonl, write_jsonl

TOOLS = [{"type": "function", "function": {"name": "weather", "parameters": {}}}]
TURNS = [
    {"role": role, "content": text}
    for role, text in [("system", "Be brief."), ("user", "Hi"), ("assistant", "Hello"), ("user", "Why?")]
]


@pytest.fixture
def given_to_model(monkeypatch, chat_tokenizer):
    """The prompts that `generate()` gets. It then answers nothing."""
    seen = []

    def generate(self, input_ids, **_):
        seen.extend(chat_tokenizer.batch_decode(input_ids, skip_special_tokens=True))
        return torch.nn.functional.pad(input_ids, (0, 1), value=chat_tokenizer.eos_token_id)

    monkeypatch.setattr(GPT2LMHeadModel, "generate", generate)
    return seen


def test_the_model_gets_the_whole_conversation_and_its_tools(cli, chat_folder, chat_tokenizer, given_to_model):
    answered = [*TURNS, {"role": "assistant", "content": "An old answer"}]
    write_jsonl("chats.jsonl", [{"messages": TURNS, "tools": TOOLS}, {"messages": answered}])
    options = ["--prompts", "chats.jsonl", "--field", "messages", "--json", "--max-new-tokens", 5]
    status, out, err = cli("generate", "--model", chat_folder, "--chat", *options)
    assert given_to_model == [
        chat_tokenizer.apply_chat_template(TURNS, tools=tools, tokenize=False, add_generation_prompt=True)
        for tools in (TOOLS, None)
    ]
    assert (status, [row["messages"] for row in parse_jsonl(out)]) == (0, [TURNS, TURNS])
    assert "written anew" in err
    assert "Pass --chat to give it all" in cli("generate", "--model", chat_folder, *options)[2]


def test_a_system_message_is_added_where_there_is_none(cli, chat_folder, given_to_model):
    write_jsonl("chats.jsonl", [{"prompt": "Hi"}, {"prompt": TURNS[:2]}])
    cli("generate", "--model", chat_folder, "--system", "Be kind.", "--prompts", "chats.jsonl", "--max-new-tokens", 5)
    assert given_to_model == [f"<system>Be {how}.<user>Hi<assistant>" for how in ("kind", "brief")]


def test_an_empty_answer_without_the_template_is_explained(cli, chat_folder, model_folder, given_to_model):
    def advises(*options):
        return "Pass --chat" in cli("generate", "Hi", "--max-new-tokens", 5, "--model", *options)[2]

    assert [advises(chat_folder), advises(chat_folder, "--chat"), advises(model_folder)] == [True, False, False]
