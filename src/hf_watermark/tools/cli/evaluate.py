"""The commands `evaluate` and `simulate`, which measure error rates."""

import importlib.util
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from hf_watermark.detection.config import near_ties_in_environment
from hf_watermark.detection.conversation import Conversation
from hf_watermark.settings import (
    COLD_BELOW_HELP,
    GRACE_TOKENS_HELP,
    NEAR_TIES_HELP,
    RECOMMENDED_NEAR_TIES,
    DetectorOptions,
    WatermarkOptions,
)
from hf_watermark.tools.audit.answers import CHAT_REQUESTS, DEFAULT_PROMPTS
from hf_watermark.tools.cli import terminal
from hf_watermark.tools.cli.options import (
    Chat,
    Device,
    Dtype,
    Encoding,
    Overwrite,
    PromptField,
    SamplingOptions,
    refuse_unused,
    width_option,
)
from hf_watermark.tools.corpus.results_file import Reads, check_folder
from hf_watermark.tools.keyring_file import read_prompts

if TYPE_CHECKING:
    from hf_watermark.settings import Sampling
    from hf_watermark.tools.audit.texts import TextSource


@dataclass(frozen=True)
class SourceOptions:
    prompts: Annotated[
        str | None, Option(help="Prompts: one a line, or any table or document. Default: built-in ones.")
    ] = None
    field: PromptField = None
    encoding: Encoding = None
    chat: Chat = False
    seed: Annotated[int, Option(min=0, help="Seed the sampling and the temporary keys.")] = 0
    batch_size: Annotated[int, Option(min=1, help="How many texts to generate at once.")] = 50
    cache_dir: Annotated[Path | None, Option(help="Where generations are kept. Default: in HF_HOME.")] = None

    def source(
        self, model: str, sampling: "Sampling", texts: int, length: int, device: str | None, dtype: str
    ) -> "TextSource":
        """Prompts are used again if there are fewer than `texts`."""
        if self.prompts is None:
            refuse_unused("--prompts", field=self.field, encoding=self.encoding)
            given: Sequence[str | Conversation] = CHAT_REQUESTS if self.chat else DEFAULT_PROMPTS
        else:
            given = read_prompts(self.prompts, self.field, self.encoding, texts, chat=self.chat)
        prompts = list(itertools.islice(itertools.cycle(given), texts))

        from hf_watermark.tools.audit.texts import DEFAULT_CACHE, TextSource

        cache = self.cache_dir or DEFAULT_CACHE
        return TextSource(model, prompts, sampling, length, self.seed, self.batch_size, self.chat, device, dtype, cache)


def can_plot() -> bool:
    """Say whether matplotlib is there, and tell the user how to get it if not."""
    if importlib.util.find_spec("matplotlib"):
        return True
    terminal.tell('Plots are left out: they need matplotlib. Run `pip install ".[plot]"` in the project\'s folder.')
    return False


def show_summary(report: dict[str, Any]) -> None:
    words = report["summary"]
    terminal.show(words["headline"])
    for finding in words["findings"]:
        terminal.show(f"- {finding}")
    for sentence in filter(None, [*words["warnings"], words["requirement"]]):
        terminal.show(sentence)


def evaluate(
    model: Annotated[str, Option(help="The model's Hub name or folder.")],
    sampling: SamplingOptions,
    texts_from: SourceOptions,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("evaluation"),
    texts: Annotated[int, Option(min=1, help="How many texts to generate with each watermark.")] = 100,
    max_new_tokens: Annotated[int, Option(min=1, help="The longest answer.")] = 300,
    alpha: Annotated[float, Option(help="The false-positive rate.")] = DetectorOptions.alpha,
    context_width: Annotated[
        list[Any] | None,
        width_option(
            help="The context width to measure. Repeat it to compare others on edited text. Default: 4, 2 and 1."
        ),
    ] = None,
    keys: Annotated[int, Option(min=1, help="How many random keys count the false alarms in the comparison.")] = 20,
    peers: Annotated[bool, Option(help="Compare with transformers' green-list and SynthID watermarks.")] = True,
    near_ties: Annotated[float | None, Option(help=NEAR_TIES_HELP)] = None,
    cold_below: Annotated[float | None, Option(help=COLD_BELOW_HELP)] = None,
    grace_tokens: Annotated[int | None, Option(help=GRACE_TOKENS_HELP)] = None,
    device: Device = None,
    dtype: Dtype = "auto",
    overwrite: Overwrite = False,
    scheme: Annotated[str, Option(help="The scheme that you will deploy: gumbel or inverse.")] = "gumbel",
    rule: Annotated[str, Option(help="The rule that you will detect with.")] = "contextual",
) -> None:
    """Measure how well the watermark works on a local model, and write a report. This needs no key."""
    check_folder(output, overwrite)
    for name in ("evaluation.json", "evaluation.html"):
        Reads([texts_from.prompts]).check(output / name)
    with_plots = can_plot()
    source = texts_from.source(model, sampling.sampling(), texts, max_new_tokens, device, dtype)
    stated = {"near_ties": near_ties, "cold_below": cold_below, "grace_tokens": grace_tokens}
    mark = WatermarkOptions.of(near_ties_in_environment() | {name: x for name, x in stated.items() if x is not None})
    is_greedy = sampling.temperature == 0
    if mark.near_ties is None and not is_greedy:
        refuse_unused("--near-ties", cold_below=cold_below is not None, grace_tokens=grace_tokens is not None)
    else:
        pacing = {name: getattr(mark, name) for name in stated} | {"near_ties": mark.near_ties or RECOMMENDED_NEAR_TIES}
        source = replace(source, pacing=pacing, is_greedy=is_greedy)

    from hf_watermark.tools.audit.comparison import Candidate, Comparison, candidates_beside
    from hf_watermark.tools.audit.report import percent, write_evaluation

    widths = context_width or [4, 2, 1]
    own = Candidate(scheme, widths[0], rule)
    candidates = candidates_beside(own, widths, peers=peers)
    comparison = Comparison(source, candidates, alpha, keys)
    with terminal.progress("Generating", comparison.num_texts, "texts") as advance:
        comparison.generate(advance)
    with terminal.progress("Scoring", len(candidates), "studies") as advance:
        results = comparison.results(advance)
    write_evaluation(output, results, with_plots=with_plots)
    terminal.show(f"Answers of their natural length, with {scheme}, the {rule} rule and α = {alpha:g}:")
    show_summary(results["study"])
    terminal.show("Each watermark, on the same prompts:")
    shown = set()
    for row in results["comparison"]:
        if (name := row["watermark"]) not in shown:
            shown.add(name)
            found = percent(row["found"]["all"]["share"])
            terminal.show(f"  {name}: {found} found, perplexity {row['perplexity'][0]:.2f}")
    terminal.show(f"  unmarked: perplexity {results['plain_perplexity'][0]:.2f}")
    terminal.tell(f"Open {output / 'evaluation.html'} for the rest.")


def simulate(
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("simulation"),
    b: Annotated[
        list[float] | None,
        Option("--b", help="The upper limit of the paper's Δ. Repeatable. Default: 0.1, 0.3, 0.5 and 0.7."),
    ] = None,
    texts: Annotated[int | None, Option(help="How many texts to simulate. Default: 5000.")] = None,
    length: Annotated[int | None, Option(help="The longest text, in tokens. Default: 700.")] = None,
    quick: Annotated[bool, Option("--quick", help="Simulate only 200 texts of 100 tokens, with b = 0.5.")] = False,
    alpha: Annotated[float, Option(help="The false-positive rate.")] = 0.05,
    delta_per_token: Annotated[
        bool, Option("--delta-per-token", help="Draw Δ for each token, not once for each text.")
    ] = False,
    seed: Annotated[int, Option(min=0, help="Seed the simulation.")] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's simulation with our samplers, and write its error rates as JSON and plots."""
    check_folder(output, overwrite)
    with_plots = can_plot()

    from hf_watermark.schemes import SCHEMES
    from hf_watermark.tools.audit import simulation
    from hf_watermark.tools.audit.report import write_simulation

    sizes = {"texts": 200, "length": 100} if quick else {}
    sizes |= {name: size for name, size in (("texts", texts), ("length", length)) if size is not None}
    study = simulation.Simulation(**sizes, alpha=alpha, delta_per_token=delta_per_token, seed=seed)
    limits = b or ([0.5] if quick else [0.1, 0.3, 0.5, 0.7])
    with terminal.progress("Simulating", study.texts * len(limits) * len(SCHEMES), "texts") as advance:
        results = simulation.simulate(study, limits, advance)
    write_simulation(output, results, with_plots=with_plots)
    terminal.tell(f"Wrote the results to {output}.")
