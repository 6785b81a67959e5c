import importlib.util
import json
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.stats import binom

from hf_watermark.settings import Sampling
from hf_watermark.tools.audit.comparison import Candidate, _perplexity, candidates_beside
from hf_watermark.tools.audit.simulation import Simulation, simulate
from hf_watermark.tools.audit.texts import TextSource


@pytest.mark.full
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


@pytest.mark.full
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


@pytest.mark.full
def test_evaluate_reports_caches_and_feeds_a_card(cli, model_folder, monkeypatch):
    sizes = ["--texts", 10, "--max-new-tokens", 50, "--keys", 3, "--context-width", 4, "--context-width", "adaptive"]
    command = ["evaluate", "--model", model_folder, *sizes, "--cache-dir", "cache"]
    status, out, err = cli(*command)
    assert status == 0, err
    results = json.loads(Path("evaluation/evaluation.json").read_text())
    rows = {(row["watermark"], row["context_width"], row["rule"]): row for row in results["comparison"]}
    assert {name for name, _, _ in rows} == {"gumbel", "inverse", "green-list", "synthid"}
    assert {("gumbel", "adaptive", "contextual"), ("gumbel", 4, "aaronson"), ("inverse", 4, "negative")} < set(rows)
    assert all(row["found"]["all"]["share"] >= 0.75 for (_, _, rule), row in rows.items() if rule != "indicator")
    for alarms in (row["false_alarms"]["random_keys"] for row in rows.values()):
        assert alarms["tests"] >= 30 and binom.sf(alarms["found"] - 1, alarms["tests"], 0.001) > 1e-6
    study, page = results["study"], Path("evaluation/evaluation.html").read_text()
    assert study["found"] == rows["gumbel", 4, "contextual"]["found"]
    assert page.count('src="data:image/png') == page.count("src=") == 5
    assert study["record"]["detector"]["alpha"] == 0.001 and study["summary"]["headline"] in out
    assert page.index(study["summary"]["headline"]) < page.index("After edits") < page.index("green-list")
    assert "synthid: 100% found" in out and "found with width adaptive" in page

    monkeypatch.setattr(TextSource, "_generate", None)
    monkeypatch.setattr("hf_watermark.tools.cli.evaluate.can_plot", lambda: False)
    assert cli(*command, "--no-peers", "--output", "again")[0] == 0
    assert json.loads(Path("again/evaluation.json").read_text()) == results | {"comparison": results["comparison"][:-2]}
    assert "Unknown rule" in cli(*command, "--output", "wrong", "--seed", 1, "--rule", "best")[2]

    save = ["save", "card", "--tokenizer", model_folder, "--evaluation", "again/evaluation.json"]
    assert "measured with alpha 0.001" in cli(*save, "--alpha", 0.01)[2]
    assert "measured with context_width 4" in cli(*save, "--context-width", 3)[2]
    assert cli(*save, "--scheme", "inverse", "--rule", "optimal")[0] == 0
    assert "| 50 | 100.0%" in Path("card/README.md").read_text()


def test_the_users_own_settings_are_studied_first_and_once():
    own = Candidate("inverse", 2, "negative")
    first, *others = candidates_beside(own, [2, 1], peers=False)
    assert first == own and own not in others and Candidate("inverse", 1, "negative") in others


def test_answers_may_end_early_and_long_prompts_leave_what_room_there_is(model_folder, tmp_path):
    def lengths(prompt, length, ends):
        source = TextSource(str(model_folder), [prompt] * 4, Sampling(), length, cache=tmp_path)
        source.model.generation_config.eos_token_id = ends
        return source.texts("plain", may_end=True).mask.sum(-1)

    assert lengths("Say yes", 40, list(range(0, 50_257, 2))).median() < 4
    assert lengths(" a" * (256 - 25), 300, 50_256).tolist() == [25] * 4


def test_the_perplexity_is_that_of_each_answer_with_its_end(model, model_folder, tokenizer, tmp_path):
    source = TextSource(str(model_folder), ["Say yes"] * 5, Sampling(), 12, cache=tmp_path)
    source.model.generation_config.eos_token_id = list(range(0, 50_257, 8))
    texts, prompt, losses = source.texts("plain", may_end=True), tokenizer("Say yes").input_ids, []
    for ids, length in zip(texts.ids.tolist(), texts.mask.sum(-1).tolist(), strict=True):
        answer = ids[: length + 1]
        labels = torch.tensor([[-100] * len(prompt) + answer])
        losses.append(model(torch.tensor([prompt + answer]), labels=labels).loss.item())
    assert len(texts.mask.sum(-1).unique()) > 1
    assert _perplexity(texts)[0] == pytest.approx(np.exp(np.mean(losses)), rel=1e-3)
