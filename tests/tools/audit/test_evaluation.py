import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats

from hf_watermark.settings import Sampling
from hf_watermark.tools.audit.simulation import Simulation, simulate
from hf_watermark.tools.audit.texts import TextSource

RELEASED_FIELDS = [
    "format_version",
    "settings",
    "plain_perplexity",
    "by_length",
    "comparison",
    "edits",
    "choices",
    "natural",
]


@pytest.mark.slow
def test_simulated_error_rates_match_a_direct_simulation():
    results = simulate(Simulation(texts=600, length=25), [0.1])
    for rule, by_length in results["type_1_error"]["inverse"].items():
        assert stats.binomtest(round(600 * by_length["25"]), 600, 0.05).pvalue > 0.001, rule

    generator = np.random.default_rng(0)
    delta = generator.uniform(0.001, 0.1, (20_000, 1))
    probability = np.where(generator.random((20_000, 25)) < delta, delta / 999, 1 - delta)
    sums = -np.log(-np.expm1(probability * np.log(generator.random(probability.shape)))).sum(-1)
    expected = np.mean(sums > stats.gamma.isf(0.05, 25))
    assert results["power"]["b=0.1"]["gumbel"]["aaronson"]["25"] == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
def test_simulate_writes_json_and_plots(cli):
    assert cli("simulate", "--quick", "--texts", 20, "--length", 12)[0] == 0
    assert set(json.loads(Path("simulation/simulation.json").read_text())["power"]["b=0.5"]) == {"gumbel", "inverse"}
    assert len(list(Path("simulation").glob("*.png"))) == 4


def test_without_matplotlib_the_install_command_is_given(cli, monkeypatch):
    find = importlib.util.find_spec
    monkeypatch.setattr(
        "importlib.util.find_spec", lambda name, *rest: None if name == "matplotlib" else find(name, *rest)
    )
    status, _, err = cli("simulate", "--quick", "--texts", 5, "--length", 5)
    assert (status, [path.name for path in Path("simulation").iterdir()]) == (0, ["simulation.json"])
    assert 'pip install ".[plot]"' in err


@pytest.mark.slow
def test_evaluate_reports_caches_and_feeds_a_card(cli, model_folder, monkeypatch):
    sizes = ["--texts", 4, "--max-new-tokens", 40, "--keys", 3, "--context-width", 4, "--context-width", "adaptive"]
    command = ["evaluate", "--model", model_folder, *sizes, "--cache-dir", "cache"]
    status, out, err = cli(*command)
    assert status == 0, err
    results = json.loads(Path("evaluation/evaluation.json").read_text())
    assert set(results["comparison"]) == {"gumbel", "inverse", "green-list", "synthid"}
    assert all(entry["by_length"][-1]["detected"][0] >= 0.75 for entry in results["comparison"].values())
    assert len(results["edits"]) == 4 * 4 * 2 * 6
    assert {row["context_width"] for row in results["edits"]} == {4, "adaptive"}
    assert out.index("natural length") < out.index("end token forbidden")
    assert (
        results["natural"]["gumbel"]["detected"]["contextual"][0]
        == results["by_length"]["gumbel"]["contextual"][-1]["detected"][0]
        == 1
    )
    page = Path("evaluation/evaluation.html").read_text()
    assert page.count('src="data:image/png') == page.count("src=") == 7
    study = results["study"]
    assert study["found"]["all"]["share"] == results["natural"]["gumbel"]["detected"]["optimal"][0]
    assert study["record"]["detector"]["alpha"] == 0.001 and study["summary"]["headline"] in out
    assert page.index(study["summary"]["headline"]) < page.index("After edits") < page.index("green-list")
    assert list(results) == [*RELEASED_FIELDS, "study"]

    monkeypatch.setattr(TextSource, "_generate", None)
    assert cli(*command, "--output", "again")[0] == 0
    assert json.loads(Path("again/evaluation.json").read_text()) == results

    assert cli(*command, "--output", "chosen", "--scheme", "inverse", "--rule", "negative")[0] == 0
    (chosen,) = json.loads(Path("chosen/evaluation.json").read_text())["study"]["record"]["detector"]["settings"]
    assert (chosen["scheme"], chosen["rule"]) == ("inverse", "negative")
    assert "Unknown rule" in cli(*command, "--output", "wrong", "--seed", 1, "--rule", "best")[2]

    save = ["save", "card", "--tokenizer", model_folder, "--evaluation", "again/evaluation.json"]
    assert "measured with alpha 0.01" in cli(*save)[2]
    assert cli(*save, "--alpha", 0.01)[0] == 0
    assert "| 40 | 100.0%" in Path("card/README.md").read_text()


@pytest.mark.slow
def test_answers_that_end_early_are_missed_and_long_prompts_leave_what_room_there_is(model_folder, tmp_path):
    def source(name, prompt):
        return TextSource(str(model_folder), [prompt] * 4, Sampling(), 20, cache=tmp_path / name)

    brief = source("brief", "Say yes")
    brief.model.generation_config.eos_token_id = list(range(0, 50_257, 2))
    found = natural_rates(brief, "gumbel", 4, 40, 0.001, lambda done: None)
    assert (found["median_length"] < 4, found["share_cut"], found["detected"]["optimal"][0]) == (True, 0, 0)

    crowded = source("crowded", " a" * (brief.model.config.max_position_embeddings - 25))
    assert natural_rates(crowded, "gumbel", 4, 300, 0.001, lambda done: None)["median_length"] == 25


@pytest.mark.parametrize(
    ("kind", "length", "survivors"),
    [("substitution", 50, 40), ("insertion", 60, 50), ("deletion", 40, 40), ("cropping", 40, 40)],
)
def test_edits_touch_the_stated_share(kind, length, survivors):
    ids, kept = EDITS[kind](torch.arange(100, 150).expand(8, -1), 0.2, 100, torch.Generator().manual_seed(0))
    assert kept.sum(-1).tolist() == [length] * 8
    assert (kept & (ids >= 100)).sum(-1).tolist() == [survivors] * 8
