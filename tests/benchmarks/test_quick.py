"""Every benchmark runs to its end at its `--quick` size, through `make test-benchmarks`. No time is looked at."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors.numpy import save_file

ROOT = Path(__file__).parents[2]
ENGINES_PYTHON = ROOT / ".venv-engines" / "bin" / "python"
# Those that need arguments have tests of their own.
SCRIPTS = {
    ".".join(path.relative_to(ROOT / "benchmarks").with_suffix("").parts) for path in ROOT.glob("benchmarks/**/*.py")
}
PLAIN = sorted(
    name for name in SCRIPTS - {"speed.serving", "power.published"} if not name.startswith(("shared", "fitting"))
)
FITTED = json.loads((ROOT / "src/hf_watermark/stats/fitted.json").read_text())


def output_of(script, *arguments, python=sys.executable):
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    command = [python, "-m", f"benchmarks.{script}", "--quick", *arguments]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True, text=True, timeout=900)
    assert done.returncode == 0, done.stdout + done.stderr[-5000:]
    return done.stdout


def num_rows(output):
    return sum(line.startswith("| ") for line in output.splitlines())


@pytest.mark.parametrize("script", PLAIN)
def test_it_prints_a_table(script):
    assert num_rows(output_of(script)) > 0


@pytest.mark.parametrize("engine", ["serve-model", "llama.cpp"])
def test_serving_prints_a_table_for_each_engine(engine):
    python = sys.executable if engine == "serve-model" else ENGINES_PYTHON
    assert num_rows(output_of("speed.serving", engine, python=python)) >= 2


def test_the_step_is_compared_with_vllms_where_that_is_installed():
    assert "over vLLM" in output_of("speed.step", "step", python=ENGINES_PYTHON)


def test_the_fit_has_the_layout_of_the_stored_one():
    fitted = json.loads(output_of("fitting.fit_distributions"))
    for scheme in ("gumbel", "inverse"):
        assert np.shape(fitted["chat_helper"][scheme]) == np.shape(FITTED["chat_helper"][scheme])
        assert np.shape(fitted["tokens"][scheme]["counts"]) == np.shape(FITTED["tokens"][scheme]["counts"])


def test_the_comparison_with_the_paper_reads_files_of_its_layout(tmp_path):
    """The paper's own files are not ours to ship, so these are made up: pivots so extreme that every text is found."""
    save_file({"gumbel": np.full((3, 200), 0.99), "inverse": np.full((3, 200), 0.01)}, tmp_path / "pivots")
    by_scheme = {scheme: {"power": {"optimal 0.1": {"50": 0.5, "200": 0.75}}} for scheme in ("gumbel", "inverse")}
    published = {"alpha": 0.05, "opt_1.3b": by_scheme, "simulation": {"b=0.1": by_scheme}}
    simulated = {"power": {"b=0.1": {scheme: figures["power"] for scheme, figures in by_scheme.items()}}}
    (tmp_path / "published_results.json").write_text(json.dumps(published))
    (tmp_path / "simulation.json").write_text(json.dumps(simulated))
    output = output_of("power.published", tmp_path / "pivots", "--simulation", tmp_path / "simulation.json")
    assert (num_rows(output), output.count("| 1.000 | 0.75 | +0.250 |")) == (4, 2)
