from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.cli.options import Device, Dtype, Overwrite, SamplingOptions
from hf_watermark.cli.sample_texts import SourceOptions, can_plot
from hf_watermark.jobs.overwriting import Reads, check_folder

_FORCED_LENGTH = 100


def evaluate(
    model: Annotated[str, Option(help="A Hub name or a folder.")],
    sampling: SamplingOptions,
    texts_from: SourceOptions,
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("evaluation"),
    texts: Annotated[int, Option(min=1, help="Texts for each watermark.")] = 100,
    max_new_tokens: Annotated[
        int | None, Option(min=1, help="Default: 300 for answers that may end, and 100 for texts of a forced length.")
    ] = None,
    alpha: Annotated[
        float | None,
        Option(help="The false-positive rate. Default: the detector's 0.001 for answers, and 0.01 for the tables."),
    ] = None,
    context_width: Annotated[
        list[int] | None, Option(help="Repeat for several; all but the first are only edited. Default: 4, 2 and 1.")
    ] = None,
    keys: Annotated[int, Option(min=1, help="Keys that each unmarked text is tested under.")] = 20,
    peers: Annotated[bool, Option(help="Compare with transformers' green-list and SynthID watermarks.")] = True,
    device: Device = None,
    dtype: Dtype = "auto",
    overwrite: Overwrite = False,
) -> None:
    """Measure how well the watermark works on your model. Needs no key; writes JSON and an HTML page."""
    check_folder(output, overwrite)
    for name in ("evaluation.json", "evaluation.html"):
        Reads([texts_from.prompts]).check(output / name)
    with_plots = can_plot()
    source = texts_from.source(model, sampling.sampling(), texts, max_new_tokens or _FORCED_LENGTH, device, dtype)

    from hf_watermark.evaluation.files import write_evaluation
    from hf_watermark.evaluation.study import Evaluation, Plan

    alphas = (Plan.alpha, Plan.answer_alpha) if alpha is None else (alpha, alpha)
    widths = tuple(dict.fromkeys(context_width or Plan.context_widths))
    plan = Plan(alphas[0], widths, keys, peers, max_new_tokens or Plan.answer_limit, alphas[1])
    with terminal.progress("Generating", texts * plan.num_generations, "texts") as advance:
        evaluation = Evaluation(source, plan, advance)
    with terminal.progress("Scoring", evaluation.num_steps, "steps") as advance:
        results = evaluation.results(advance)
    write_evaluation(output, results, with_plots=with_plots)

    terminal.show(f"What the detector finds at α = {plan.answer_alpha:g}, in answers of their natural length:")
    for name, entry in results["natural"].items():
        default, contextual = (rate for rate, _, _ in entry["detected"].values())
        lengths = f"median {entry['median_length']:.0f} tokens; {entry['share_cut']:.0%} cut at {plan.answer_limit}"
        terminal.show(f"  {name}: {default:.0%}, or {contextual:.0%} with --rule contextual ({lengths})")
    terminal.show(
        f"To compare marks, with the end token forbidden and thresholds set to flag {plan.alpha:.2%} of unmarked text:"
    )
    for name, entry in results["comparison"].items():
        found = entry["by_length"][-1]["detected"][0]
        terminal.show(f"  {name}: {found:.0%} found at {source.length} tokens, perplexity {entry['perplexity'][0]:.2f}")
    terminal.show(f"  unmarked: perplexity {results['plain_perplexity'][0]:.2f}")
    terminal.tell(f"Open {output / 'evaluation.html'} for the rest.")
