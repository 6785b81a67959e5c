"""The key reaches no saved model, and the watermark is not lost on its way through other libraries."""

import copy
import dataclasses
import multiprocessing
import pickle
import zipfile

import pydantic
import pytest
import torch
import transformers
from transformers import GenerationConfig

from hf_watermark import Detector, Keyring, Watermark, WatermarkProcessor
from hf_watermark.generation.mark import mark_of
from tests.helpers import KEY, tiny_model

WATERMARK = Watermark(KEY)
SECRET = mark_of(WATERMARK).key.reveal()
# Pickle's protocol 2, which torch uses, writes bytes as UTF-8 text.
FORMS = (KEY.encode(), SECRET, SECRET.hex().encode(), SECRET.decode("latin-1").encode())


def holds_the_key(path):
    files = [file for file in (path, *path.rglob("*")) if file.is_file()]
    contents = [file.read_bytes() for file in files]
    for file in filter(zipfile.is_zipfile, files):
        with zipfile.ZipFile(file) as archive:
            contents += map(archive.read, archive.namelist())
    return any(form in content for content in contents for form in FORMS)


def test_a_trainer_saves_no_key(tmp_path):
    config = GenerationConfig(do_sample=True, watermarking_config=WATERMARK)
    arguments = transformers.Seq2SeqTrainingArguments(tmp_path, generation_config=config, report_to=[])
    trainer = transformers.Seq2SeqTrainer(tiny_model("llama"), arguments)
    with pytest.warns(UserWarning, match="UNMARKED"):
        trainer.save_model()
    assert not holds_the_key(tmp_path)
    assert torch.load(tmp_path / "training_args.bin", weights_only=False).generation_config.watermarking_config is None
    assert config.watermarking_config == WATERMARK


def test_torch_save_of_a_model_or_a_pipeline_writes_no_key(tokenizer, tmp_path):
    model = tiny_model("llama")
    model.generation_config.watermarking_config = WATERMARK
    options = {"tokenizer": tokenizer, "logits_processor": [WatermarkProcessor(WATERMARK)]}
    holder = tiny_model("llama")
    holder.checkers = Detector(WATERMARK, None), Keyring({"a": Detector(WATERMARK, tokenizer)})
    for saved in (
        model,
        holder,
        {"model": model},
        transformers.pipeline("text-generation", tiny_model("llama"), **options),
    ):
        with pytest.warns(UserWarning, match="UNMARKED"):
            torch.save(saved, tmp_path / "saved.pt")
        assert not holds_the_key(tmp_path)


def test_the_users_own_copies_keep_the_watermark(tmp_path):
    config = GenerationConfig(watermarking_config=WATERMARK)
    assert (
        pickle.loads(pickle.dumps(config)).watermarking_config == copy.deepcopy(config).watermarking_config == WATERMARK
    )
    receiver, sender = multiprocessing.Pipe()
    sender.send(config)
    assert receiver.recv().watermarking_config == WATERMARK
    for saved in (WATERMARK, {"marks": [WATERMARK]}, Detector(WATERMARK, None)):
        torch.save(saved, tmp_path / "own.pt")
        assert holds_the_key(tmp_path)
    assert torch.load(tmp_path / "own.pt", weights_only=False).watermark == WATERMARK


def test_asdict_and_model_dump_keep_the_watermark():
    @dataclasses.dataclass
    class Plain:
        watermarking_config: Watermark

    class Typed(pydantic.BaseModel):
        watermarking_config: Watermark | None

    class Loose(pydantic.BaseModel):
        options: dict

    options = {"watermarking_config": WATERMARK}
    assert dataclasses.asdict(Plain(WATERMARK)) == Typed(**options).model_dump() == options
    assert Loose(options=options).model_dump() == {"options": options}
    for dump in (Typed(**options).model_dump_json, Loose(options=options).model_dump_json):
        with pytest.raises(ValueError, match="Watermark") as error:
            dump()
        assert KEY not in str(error.value)
    with pytest.raises(TypeError):
        dataclasses.asdict(WATERMARK)


def test_a_configs_json_does_not_come_back_as_another_watermark():
    text = GenerationConfig(watermarking_config=WATERMARK).to_json_string()
    assert '"scheme": "gumbel"' in text
    with pytest.raises(TypeError):
        GenerationConfig(watermarking_config=WATERMARK.to_dict())
