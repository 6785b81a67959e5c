"""`generate` with a chat model."""

import json
import shutil
from importlib import resources
from pathlib import Path

import pytest
import torch
import transformers
from transformers import GPT2LMHeadModel

from tests.helpers import parse_jsonl, tiny_model, write_jsonl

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
    write_jsonl("prompts.jsonl", [{"prompt": "Hi"}, {"prompt": "Why?"}])
    options = ["--prompts", "prompts.jsonl", "--json", "--max-new-tokens", 5]
    status, out, _ = cli("generate", "--model", chat_folder, *options)
    assert (
        status != 0
        and [("Pass --chat" in row["error"], "text" in row) for row in parse_jsonl(out)] == [(True, False)] * 2
    )


def test_tools_that_the_template_would_drop_get_an_error_row(cli, chat_folder, given_to_model):
    (shutil.copytree(chat_folder, Path("plain")) / "chat_template.jinja").write_text("{{ messages[-1].content }}")
    write_jsonl("chats.jsonl", [{"messages": TURNS, "tools": TOOLS}, {"messages": TURNS}])
    options = ["--prompts", "chats.jsonl", "--field", "messages", "--json", "--max-new-tokens", 5]
    status, out, _ = cli("generate", "--model", "plain", "--chat", *options)
    with_tools, without = parse_jsonl(out)
    assert status != 0 and "takes no tools" in with_tools["error"] and "error" not in without
    assert given_to_model == ["Why?"]


def prompts_of_marked_run(cli, monkeypatch, folder):
    """Run `generate --chat` and `detect`, and return the ids that the model got."""
    seen, generate = [], transformers.GenerationMixin.generate

    def noting(model, input_ids, **options):
        seen.extend(input_ids.tolist())
        return generate(model, input_ids=input_ids, **options)

    monkeypatch.setattr(transformers.GenerationMixin, "generate", noting)
    write_jsonl("chats.jsonl", [{"prompt": TURNS}])
    options = "--model", folder, "--chat", "--max-new-tokens", 60, "--output", "answers.jsonl"
    status, _, error = cli("generate", "--prompts", "chats.jsonl", *options)
    assert status == 0, error
    assert cli("detect", "answers.jsonl", "--field", "text", "--tokenizer", folder, "--output", "rows.jsonl")[0] == 0
    assert parse_jsonl(Path("rows.jsonl").read_text())[0]["is_watermarked"]
    return seen


@pytest.mark.full
def test_mistrals_tokenizer_encodes_the_chat_itself(cli, monkeypatch, tmp_path):
    folder = tmp_path / "mistral"
    tiny_model("mistral", vocab_size=131_072).save_pretrained(folder)
    shutil.copy(resources.files("mistral_common") / "data" / "tekken_240911.json", folder / "tekken.json")
    tokenizer = transformers.MistralCommonBackend.from_pretrained(folder)
    expected = tokenizer.apply_chat_template(TURNS)["input_ids"]
    assert prompts_of_marked_run(cli, monkeypatch, folder) == [expected]
    assert tokenizer.convert_tokens_to_ids("[INST]") in expected


def test_a_vision_model_gets_its_processors_template_and_the_text_in_parts(cli, monkeypatch, tmp_path, tokenizer):
    folder, sizes = tmp_path / "llava", {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    text = {"model_type": "llama", "vocab_size": 50_257, "intermediate_size": 16, **sizes}
    vision = {"model_type": "clip_vision_model", "intermediate_size": 16, "image_size": 32, **sizes}
    config = transformers.LlavaConfig(text_config=text, vision_config=vision)
    transformers.LlavaForConditionalGeneration(config).save_pretrained(folder)
    tokenizer.save_pretrained(folder)
    texts = "{% for part in m.content | selectattr('type', 'equalto', 'text') %}{{ part.text }}{% endfor %}"
    template = "{% for m in messages %}<{{ m.role }}>" + texts + "{% endfor %}<assistant>"
    (folder / "chat_template.json").write_text(json.dumps({"chat_template": template}))
    (ids,) = prompts_of_marked_run(cli, monkeypatch, folder)
    assert tokenizer.decode(ids) == "<system>Be brief.<user>Hi<assistant>Hello<user>Why?<assistant>"
