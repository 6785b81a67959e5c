import json
import shutil

import pytest
import torch
from huggingface_hub import HfApi, ModelCard
from transformers import AutoTokenizer

from hf_watermark import Detector, Watermark
from hf_watermark.detection import pipeline
from hf_watermark.detection import saved as writing
from hf_watermark.detection.key_set import KeySet, group_of
from hf_watermark.detection.pretrained import load_tokenizer
from hf_watermark.generation.mark import mark_of
from hf_watermark.stats.priors import CALIBRATION_SHAPE
from tests.helpers import FIXTURES, KEY, ROOT, python, words
from tests.local_hub import TOKEN


@pytest.fixture(scope="module")
def detector(tokenizer):
    return Detector(Watermark(KEY, "inverse", 3, warmup_tokens=8), tokenizer, delta=0.1, alpha=0.01)


@pytest.fixture(scope="module")
def saved(detector, tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    detector.save_pretrained(folder)
    return folder


def assert_same(loaded, detector):
    text = words(detector.tokenizer, 60, detector.watermark)
    assert (loaded.watermark, loaded.alpha) == (detector.watermark, detector.alpha)
    assert loaded.detect(text) == detector.detect(text)


def test_a_folder_round_trips_without_the_key(detector, saved):
    assert_same(Detector.from_pretrained(saved), detector)
    assert_same(Detector.from_pretrained(saved.parent, key=KEY, subfolder=saved.name), detector)
    assert Detector.from_pretrained(saved, alpha=1e-6).alpha == 1e-6
    secret = mark_of(detector.watermark).key.reveal()
    for file in saved.iterdir():
        assert file.suffix in (".json", ".md", ".txt")
        assert not any(form in file.read_bytes() for form in (KEY.encode(), secret, secret.hex().encode()))


def test_the_fingerprint_is_salted(detector, tmp_path, monkeypatch):
    monkeypatch.undo()  # The tests' fixed salt.
    for name in "ab":
        detector.save_pretrained(tmp_path / name)
    first, second = (json.loads((tmp_path / name / "detector_config.json").read_text()) for name in "ab")
    assert first["key_fingerprint"] != second["key_fingerprint"]


def test_a_wrong_or_missing_key_is_refused(saved, monkeypatch):
    with pytest.raises(ValueError, match="Wrong key") as error:
        Detector.from_pretrained(saved, key=KEY + "2")
    assert KEY not in str(error.value)
    monkeypatch.delenv("HF_WATERMARK_KEY")
    with pytest.raises(ValueError, match="HF_WATERMARK_KEY"):
        Detector.from_pretrained(saved)


def test_both_of_sglangs_keys_are_checked(tokenizer, tmp_path, monkeypatch):
    detector = Detector(Watermark("abc", format="sglang", key_b="def"), tokenizer)
    detector.save_pretrained(tmp_path)
    with pytest.raises(ValueError, match="Wrong key"):
        Detector.from_pretrained(tmp_path, "abc", key_b="dee")
    monkeypatch.setenv("HF_WATERMARK_KEY_B", "0xDEF")
    assert_same(Detector.from_pretrained(tmp_path, "abc"), detector)


@pytest.mark.parametrize(
    ("name", "change", "cause"),
    [
        ("detector_config.json", lambda text: text.replace('"format_version": 4', '"format_version": 5'), "version 5"),
        ("detector_config.json", lambda text: text[:50], "detector_config.json is damaged"),
        ("detector_config.json", lambda text: "[]", "detector_config.json is damaged"),
        ("detector_config.json", lambda text: text.replace('"context_width": 3', '"context_width": 4'), "checksum"),
        ("detector_config.json", None, "no saved detector"),
        (
            "tokenizer.json",
            lambda text: text.replace('"Ġthe"', '"Ġteh"'),
            "tokenizer.json is missing, damaged or changed",
        ),
        ("tokenizer.json", None, "tokenizer.json is missing"),
    ],
)
def test_damage_is_named(saved, tmp_path, name, change, cause):
    file = shutil.copytree(saved, tmp_path / "copy") / name
    file.write_text(change(file.read_text())) if change else file.unlink()
    with pytest.raises((ValueError, OSError), match=cause):
        Detector.from_pretrained(file.parent)


def test_windows_line_ends_are_no_damage(detector, saved, tmp_path):
    for file in saved.iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes().replace(b"\n", b"\r\n"))
    assert_same(Detector.from_pretrained(tmp_path), detector)


def test_a_written_readme_is_kept_and_code_is_not_saved(detector, tokenizer, tmp_path):
    (tmp_path / "README.md").write_text("My model")
    detector.save_pretrained(tmp_path)
    assert (tmp_path / "README.md").read_text() == "My model"
    with pytest.raises(ValueError, match="own score function"):
        Detector(detector.watermark, tokenizer, torch.neg).save_pretrained(tmp_path)


def test_cards_have_metadata_and_settings(saved):
    card = ModelCard.load(saved / "README.md")
    assert card.data.library_name == "hf-watermark"
    assert "| `context_width` | 3 |" in card.text
    assert "near_ties" not in card.text and "cold_below" not in card.text
    for scheme in ("gumbel", "inverse"):
        published = ModelCard.load(ROOT / "model_cards" / f"gpt2-{scheme}.md")
        assert scheme in published.data.tags
        assert "| answers found |" in published.text


@pytest.mark.full
def test_push_and_load_through_the_real_client(hub, detector, tokenizer, tmp_path):
    first = detector.push_to_hub("team/detector", private=True).rpartition("/")[2]
    other = Detector(Watermark(KEY), tokenizer)
    other.push_to_hub("team/detector", revision="next")
    assert_same(Detector.from_pretrained("team/detector", revision="next"), other)
    other.push_to_hub("team/detector")
    assert_same(Detector.from_pretrained("team/detector", revision=first, token=TOKEN), detector)

    cache = tmp_path / "own-cache"
    for options, cause in [
        ({"token": False}, "token may read"),
        ({"revision": "nowhere"}, "no revision"),
        ({"subfolder": "nowhere"}, "no detector_config.json"),
        ({"local_files_only": True}, "not in the cache"),
    ]:
        with pytest.raises(OSError, match=cause):
            Detector.from_pretrained("team/detector", cache_dir=cache, **options)
    Detector.from_pretrained("team/detector", cache_dir=cache)
    hub.repos.clear()
    assert_same(Detector.from_pretrained("team/detector", cache_dir=cache, local_files_only=True), other)


def test_a_detector_in_a_subfolder_of_a_repo_loads(hub, detector, saved):
    api = HfApi()
    api.create_repo("team/model")
    for file in saved.iterdir():
        api.upload_file(path_or_fileobj=file, path_in_repo=f"marks/v1/{file.name}", repo_id="team/model")
    assert_same(Detector.from_pretrained("team/model", subfolder="marks/v1"), detector)


def test_a_calibration_comes_back_from_the_hub(tokenizer, distilgpt2, hub):
    detector = Detector(Watermark(KEY), tokenizer, model=distilgpt2, temperature=0.5)
    text = "The committee published its report on Tuesday, and the minister said that it would be read."
    built_in = detector.detect(text)
    calibrated = group_of(detector).with_settings(calibration=torch.randint(50, CALIBRATION_SHAPE))
    writing.push(calibrated, "team/calibrated", private=None)
    loaded = Detector.from_pretrained("team/calibrated", model=distilgpt2)
    assert (
        loaded.detect(text)
        == pipeline.verdicts(KeySet.alone(calibrated), [text], [None], pipeline.WHOLE)[0].whole
        != built_in
    )


def test_the_command_line_pushes_and_loads(tokenizer, model_folder, cli, hub, tmp_path):
    (tmp_path / "text.txt").write_text(words(tokenizer, 60, Watermark(KEY, "inverse")))
    assert cli("save", "--push", "mine", "--tokenizer", model_folder, "--scheme", "inverse")[0] == 0
    assert "Watermark found" in cli("detect", "--detector", "someone/mine", "text.txt")[1]
    assert "not gumbel" in cli("detect", "--detector", "someone/mine", "--scheme", "gumbel", "text.txt")[2]


@pytest.mark.parametrize("name", ["openai-community/gpt2", "google/flan-t5-small", "openai/whisper-tiny"])
@pytest.mark.full
def test_the_command_line_needs_no_transformers_for_a_saved_detector(name, tmp_path):
    tokenizer = AutoTokenizer.from_pretrained(name)
    tokenizer.pad_token = "e"
    detector = Detector(Watermark(KEY), tokenizer)
    detector.save_pretrained(tmp_path / "saved")
    text = f"The letter e, and e alone, is special here, like {tokenizer.eos_token} and unlike these words."
    (tmp_path / "a.txt").write_text(text)
    script = "import sys; sys.modules['transformers'] = None; from hf_watermark.tools.cli.app import main; main()"
    printed = python("-c", script, "detect", "--detector", "saved", "a.txt", "--json", cwd=tmp_path).stdout
    assert json.loads(printed)["score"] == Detector.from_pretrained(tmp_path / "saved").detect(text).score


@pytest.mark.full
def test_a_models_folder_keeps_its_tokenizer(tokenizer, model, tmp_path):
    small = AutoTokenizer.from_pretrained(FIXTURES / "v1" / "model")
    model.save_pretrained(tmp_path / "model")
    AutoTokenizer.from_pretrained(tokenizer.name_or_path, chat_template="its own").save_pretrained(tmp_path / "model")
    for _ in range(2):  # The second time, a detector is there too.
        before = {path: path.read_bytes() for path in (tmp_path / "model").iterdir()}
        with pytest.raises(ValueError, match="subfolder"):
            Detector(Watermark(KEY), small).save_pretrained(tmp_path / "model")
        assert {path: path.read_bytes() for path in (tmp_path / "model").iterdir()} == before
        Detector(Watermark(KEY), tokenizer).save_pretrained(tmp_path / "model")
        kept = Detector.from_pretrained(tmp_path / "model").tokenizer
        assert (kept.chat_template, kept.pad_token) == ("its own", None)
    for one in (tokenizer, small):
        Detector(Watermark(KEY), one).save_pretrained(tmp_path / "model" / "watermark")
    assert len(Detector.from_pretrained(tmp_path / "model", subfolder="watermark/").tokenizer) == len(small)


def test_a_models_repository_keeps_its_tokenizer(tokenizer, hub):
    small = AutoTokenizer.from_pretrained(FIXTURES / "v1" / "model")
    for one in (tokenizer, small):
        Detector(Watermark(KEY), one).push_to_hub("team/model")
    repo = hub.repos["team/model"]
    files = repo["commits"][repo["refs"]["main"]]
    files.update({f"x/{name}": content for name, content in files.items()}, **{"config.json": b"{}"})
    with pytest.raises(ValueError, match="subfolder"):
        Detector(Watermark(KEY), tokenizer).push_to_hub("team/model")
    assert repo["commits"][repo["refs"]["main"]] is files
    Detector(Watermark(KEY), small, alpha=0.01).push_to_hub("team/model")
    assert [Detector.from_pretrained("team/model", subfolder=at).alpha for at in (None, "x", "x/", "/x")] == [
        0.01,
        *[0.001] * 3,
    ]


def test_a_download_that_breaks_off_is_named(hub, monkeypatch):
    Detector(Watermark(KEY), AutoTokenizer.from_pretrained(FIXTURES / "v1" / "model")).push_to_hub("team/detector")
    repo = hub.repos["team/detector"]
    repo["commits"][repo["refs"]["main"]]["config.json"] = b'{"model_type": "gpt2"}'
    hub.breaks_off = True
    monkeypatch.setattr("time.sleep", lambda _: None)
    for load in (Detector.from_pretrained, load_tokenizer):
        with pytest.raises(OSError, match="download broke off"):
            load("team/detector")
