from pathlib import Path
from typing import Annotated

from typer import Option

from hf_watermark.cli import terminal
from hf_watermark.cli.options import Overwrite
from hf_watermark.cli.sample_texts import can_plot
from hf_watermark.jobs.overwriting import check_folder


def simulate(
    output: Annotated[Path, Option("--output", "-o", help="The folder for the results.")] = Path("simulation"),
    b: Annotated[
        list[float] | None, Option("--b", help="Δ's upper limit; repeat for several. Default: 0.1, 0.3, 0.5 and 0.7.")
    ] = None,
    texts: Annotated[int | None, Option(help="Default: 5000.")] = None,
    length: Annotated[int | None, Option(help="The longest text, in tokens. Default: 700.")] = None,
    quick: Annotated[bool, Option("--quick", help="Default to 200 texts of 100 tokens, and b = 0.5.")] = False,
    alpha: float = 0.05,
    delta_per_token: Annotated[
        bool, Option("--delta-per-token", help="Draw Δ for each token, not once for each text.")
    ] = False,
    seed: Annotated[int, Option(min=0)] = 0,
    overwrite: Overwrite = False,
) -> None:
    """Run the paper's synthetic study through our samplers. Writes JSON and plots."""
    check_folder(output, overwrite)
    with_plots = can_plot()

    from hf_watermark.evaluation import files, simulation
    from hf_watermark.schemes import SCHEMES

    sizes = {"texts": 200, "length": 100} if quick else {}
    sizes |= {name: size for name, size in (("texts", texts), ("length", length)) if size is not None}
    study = simulation.Study(**sizes, alpha=alpha, delta_per_token=delta_per_token, seed=seed)
    limits = b or ([0.5] if quick else [0.1, 0.3, 0.5, 0.7])
    with terminal.progress("Simulating", study.texts * len(limits) * len(SCHEMES), "texts") as advance:
        results = simulation.simulate(study, limits, advance)
    files.write_simulation(output, results, with_plots=with_plots)
    terminal.tell(f"Wrote the results to {output}.")
