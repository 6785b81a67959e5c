"""transformers' own watermarks. The references are its own processors, and SciPy."""

import json
import pickle
import random
from contextlib import nullcontext
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import stats
from transformers import SynthIDTextWatermarkingConfig, WatermarkingConfig

from hf_watermark import Detector, Keyring, Watermark
from hf_watermark.detection.key_set import group_of
from hf_watermark.formats import of_transformers
from hf_watermark.formats.of_transformers import TransformersKey
from tests.helpers import KEY, parse_jsonl, words

SECRET, SIZE = 987_654_321, 50_304
CONFIGS = {
    "lefthash": WatermarkingConfig(hashing_key=SECRET, bias=4.0),
    "selfhash": WatermarkingConfig(0.4, 4.0, SECRET, "selfhash", 3),
    "synthid": SynthIDTextWatermarkingConfig(4, [SECRET, *range(100, 3000, 200)]),
}
ON_CPU = {"vocab_size": SIZE, "marked_on": "cpu"}
every_config = pytest.mark.parametrize("name", CONFIGS)


@pytest.fixture(scope="module")
def texts(tokenizer):
    """Words that transformers' own processors picked among 30."""
    pool, found = tokenizer(words(tokenizer, 2000), return_tensors="pt").input_ids[0].unique(), {}
    for name, config in CONFIGS.items():
        generator, processor = torch.Generator().manual_seed(0), config.construct_processor(SIZE, "cpu")
        ids = pool[None, :3]
        for _ in range(70):
            allowed = pool[torch.randperm(len(pool), generator=generator)[:30]]
            scores = processor(ids, torch.full((1, SIZE), -torch.inf).index_fill(1, allowed, 0))
            ids = torch.cat([ids, scores.softmax(-1).multinomial(1, generator=generator)], 1)
        found[name] = tokenizer.decode(ids[0])
    return found


@pytest.mark.parametrize("seeding", ["lefthash", "selfhash"])
@pytest.mark.parametrize(("ratio", "width", "key"), [(0.25, 1, SECRET), (0.5, 2, 2**62 + 1), (0.33, 5, -3)])
def test_green_tokens_are_those_of_transformers(seeding, ratio, width, key):
    config, ids = WatermarkingConfig(ratio, 2.0, key, seeding, width), torch.randint(60, (2, 40))
    processor = config.construct_processor(60, "cpu")
    pivots, _ = Detector(config, None, vocab_size=60, marked_on="cpu").pivots(ids)
    for row, own in zip(ids, pivots, strict=True):
        for place in range(width, 40):
            scores = -torch.ones(1, 60).index_fill(1, row[place], 0)  # "selfhash" looks at the likeliest 40.
            is_green = processor(row[None, :place], scores)[0, row[place]] > 0
            assert (own[place] > 1 - ratio) == is_green


@pytest.mark.parametrize("options", [{}, {"sampling_table_size": 1024, "sampling_table_seed": 5}])
def test_g_values_are_those_of_transformers_and_ranks_are_uniform(options):
    config, ids = SynthIDTextWatermarkingConfig(3, [1, -70_000, 2**40], **options), torch.randint(50_000, (2, 50))
    format, size = group_of(Detector(config, None, marked_on="cpu")).mark.key, config.sampling_table_size
    places = of_transformers.places(ids.unfold(1, 2, 1)[:, :-1], ids[:, 2:], size)
    expected = config.construct_processor(0, "cpu").compute_g_values(ids)
    assert np.array_equal(format.g_values(places.numpy()), expected)
    labels = format.token_uniforms(torch.zeros(size, 1, 2, dtype=torch.long), torch.arange(size)[:, None]).flatten()
    assert labels.sort().values.equal((torch.arange(size).double() + 0.5) / size)


def test_a_pair_counts_once_and_the_tail_is_binomial():
    config, ids = CONFIGS["lefthash"], torch.randint(9, (300,))
    processor = config.construct_processor(50, "cpu")
    pairs = {pair for pair in zip(ids.tolist(), ids.tolist()[1:], strict=False) if pair[0]}
    green = sum(processor(torch.tensor([[first]]), torch.zeros(1, 50))[0, second] > 0 for first, second in pairs)
    result = Detector(config, None, vocab_size=50, marked_on="cpu").detect_ids(ids)
    assert (result.num_scored_tokens, result.score) == (len(pairs), green)
    assert result.p_value.item() == pytest.approx(stats.binom.sf(green - 1, len(pairs), 12 / 50))


@every_config
@pytest.mark.full
def test_the_whole_pipeline_works(name, texts, tokenizer):
    text, plain, detector = texts[name], words(tokenizer, 200, seed=9), Detector(CONFIGS[name], tokenizer, **ON_CPU)
    whole = detector.detect(text)
    assert whole.p_value < 1e-9 and not detector.analyze(plain).is_watermarked
    assert detector.detect(text.replace(" ", "\xa0")).log_p_value < 0.8 * whole.log_p_value
    (span,) = detector.analyze(plain + text + words(tokenizer, 200, seed=8)).spans
    assert span.start == pytest.approx(len(plain), abs=150) and span.end == pytest.approx(len(plain + text), abs=150)
    assert detector.detect_together([text, "", text]).log_p_value == pytest.approx(whole.log_p_value)
    assert Detector(CONFIGS[name], tokenizer, ignore=[text], **ON_CPU).detect(text).num_scored_tokens == 0
    copy = pickle.loads(pickle.dumps(detector))
    assert copy.detect(text) == whole and vars(copy.watermark) == vars(CONFIGS[name])


def test_a_keyring_mixes_them_with_ours(texts, tokenizer):
    detectors = {name: Detector(config, tokenizer, **ON_CPU) for name, config in CONFIGS.items()}
    detectors["other"] = Detector(SynthIDTextWatermarkingConfig(4, list(range(16))), tokenizer, **ON_CPU)
    ring = Keyring({"ours": Detector(Watermark(KEY), tokenizer)} | dict(reversed(detectors.items())))
    found = ring.detect([*texts.values(), words(tokenizer, 60, Watermark(KEY))])
    assert [result.name for result in found] == [*CONFIGS, "ours"]


@every_config
@pytest.mark.full
def test_the_commands_take_a_config_as_the_key_and_never_show_it(name, texts, cli, model_folder):
    CONFIGS[name].to_json_file("key.json")
    Path("a.txt").write_text(texts[name])
    options = ["--tokenizer", model_folder, "--key-file", "key.json"]
    assert "--marked-on" in cli("detect", "a.txt", *options, "--vocab-size", SIZE)[2]
    assert "only its generate()" in cli("generate", "A", "--model", model_folder, "--key-file", "key.json")[2]
    options += ["--vocab-size", SIZE, "--marked-on", "cpu"]
    Path("ring.toml").write_text(f"[keys.old]\nkey_file = 'key.json'\nvocab_size = {SIZE}\nmarked_on = 'cpu'")
    runs = [cli("save", "saved", *options)]
    for way in (options, ["--detector", "saved", *options[2:4]], ["--keyring", "ring.toml", *options[:2]]):
        runs.append(cli("detect", "a.txt", "--json", "--html", "page.html", "--overwrite", *way))
        assert parse_jsonl(runs[-1][1])[0]["is_watermarked"]
    detector = Detector.from_pretrained("saved", CONFIGS[name])
    stored = "".join(path.read_text() for path in Path("saved").iterdir())
    assert str(SECRET) not in f"{runs} {stored} {detector!r} {Path('page.html').read_text()}"
    for key in (
        KEY,
        json.dumps(vars(CONFIGS[name])).replace(str(SECRET), "5"),
        CONFIGS["synthid" if "hash" in name else "lefthash"],
    ):
        with pytest.raises(ValueError, match="Wrong key"):
            Detector.from_pretrained("saved", key)


def pretend_gpu(patch, name):
    processors, threads = {"T4": (40, 1024), "A100": (108, 2048), "H100": (132, 2048)}[name]
    gpu = SimpleNamespace(name=name, multi_processor_count=processors, max_threads_per_multi_processor=threads)
    patch.setattr(TransformersKey, "generator", lambda _, seed: torch.Generator().manual_seed(seed))
    patch.setattr(torch.cuda, "current_device", lambda: 0)
    patch.setattr(torch.cuda, "get_device_properties", lambda _: gpu)


@pytest.mark.parametrize(("name", "agreeing"), [("lefthash", {"A100", "H100"}), ("selfhash", {"A100"})])
def test_a_saved_detector_raises_on_a_gpu_that_draws_other_numbers(tokenizer, tmp_path, monkeypatch, name, agreeing):
    pretend_gpu(monkeypatch, "A100")
    with pytest.warns(UserWarning, match="reported as not found"):
        Detector(CONFIGS[name], tokenizer, vocab_size=SIZE, marked_on="cuda").save_pretrained(tmp_path)
    assert json.loads((tmp_path / "detector_config.json").read_text())["watermark"]["gpu_threads"] == 221_184
    for gpu in ("T4", "A100", "H100"):
        pretend_gpu(monkeypatch, gpu)
        with nullcontext() if gpu in agreeing else pytest.raises(ValueError, match="221,184 threads"):
            Detector.from_pretrained(tmp_path, CONFIGS[name])


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_a_device_that_is_missing_is_an_error_unless_synthids_table_was_saved(texts, tokenizer, tmp_path, monkeypatch):
    for config in CONFIGS.values():
        with pytest.raises(ValueError, match="no such device"):
            Detector(config, tokenizer, vocab_size=SIZE, marked_on="cuda")
    with monkeypatch.context() as patch:
        pretend_gpu(patch, "A100")
        with pytest.warns(UserWarning, match="at least 65,536 threads"):
            Detector(CONFIGS["synthid"], tokenizer, marked_on="cuda:1").save_pretrained(tmp_path)
    assert Detector.from_pretrained(tmp_path, CONFIGS["synthid"]).detect(texts["synthid"]).is_watermarked


@pytest.mark.parametrize(
    ("config", "options", "cause"),
    [
        (CONFIGS["lefthash"], {"marked_on": "cpu"}, "vocab_size"),
        (CONFIGS["lefthash"], ON_CPU | {"vocab_size": 32_000}, "smaller than"),
        (CONFIGS["synthid"], {}, "marked_on"),
        (CONFIGS["synthid"], {"marked_on": "laptop"}, "kind of device"),
        (CONFIGS["synthid"], ON_CPU | {"rule": "contextual"}, "tested in one way"),
        (SynthIDTextWatermarkingConfig(3, [1], sampling_table_size=2000), ON_CPU, "power of two"),
        (SynthIDTextWatermarkingConfig(3, []), ON_CPU, "list of whole numbers"),
        (Watermark(KEY), ON_CPU, "Ours needs neither"),
    ],
    ids=range(8),
)
def test_what_is_missing_or_wrong_is_named(config, options, cause, tokenizer):
    with pytest.raises(ValueError, match=cause):
        Detector(config, tokenizer, **options)


def test_the_public_key_draws_a_warning():
    with pytest.warns(UserWarning, match="everyone knows"):
        Detector(WatermarkingConfig(), None, **ON_CPU)


@every_config
def test_repetitive_text_is_flagged_at_most_alpha_of_the_time(name):
    generator = random.Random(0)
    line = [generator.randrange(1, 30) for _ in range(12)]
    ids = torch.tensor([[token for _ in range(25) for token in (*line, generator.randrange(30))]])
    flagged = 0
    for _ in range(count := 40 if name == "selfhash" else 300):
        own = vars(CONFIGS[name]) | (
            {"keys": generator.sample(range(2**16), 9), "sampling_table_size": 1024}
            if name == "synthid"
            else {"hashing_key": generator.randrange(2**31)}
        )
        flagged += Detector(own, None, alpha=0.1, vocab_size=30, marked_on="cpu").detect_ids(ids).is_watermarked.item()
    assert stats.binom.sf(flagged - 1, count, 0.1) > 0.01
