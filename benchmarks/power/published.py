"""Compares with the results that Li, Ruan, Wang, Long and Su published (github.com/lx10077/WatermarkFramework)."""

import json
from pathlib import Path

from safetensors.torch import load_file

from benchmarks.shared.common import SCHEMES, argument_parser, row, size
from hf_watermark import score_pivots

parser = argument_parser(__doc__)
parser.add_argument("pivots", type=Path, help="safetensors with their OPT-1.3B pivots as `gumbel` and `inverse`")
parser.add_argument("--published", type=Path, help="their figures; by default published_results.json beside PIVOTS")
parser.add_argument("--simulation", type=Path, help="the simulation.json of `hf-watermark simulate`")
arguments = parser.parse_args()
published = json.loads((arguments.published or arguments.pivots.with_name("published_results.json")).read_text())

pivots = load_file(arguments.pivots)
for scheme in SCHEMES:
    for name, theirs in sorted(published["opt_1.3b"][scheme]["power"].items()):
        rule, _, delta = name.partition(" ")
        p_values = score_pivots(
            pivots[scheme][: size(None, 20), :200].abs(), scheme, rule, float(delta) if delta else None
        ).p_value
        ours = float((p_values <= published["alpha"]).double().mean())
        row(scheme, name, f"{ours:.3f}", theirs["200"], f"{ours - theirs['200']:+.3f}")

if arguments.simulation:
    simulated = json.loads(arguments.simulation.read_text())["power"]
    for scheme in SCHEMES:
        for name in sorted(published["simulation"]["b=0.1"][scheme]["power"]):
            gaps = [
                (by_scheme[scheme][name][length] - theirs, b, int(length))
                for b, by_scheme in simulated.items()
                for length, theirs in published["simulation"][b][scheme]["power"][name].items()
            ]
            worst = (max((g for g in gaps if (g[2] >= 100) == long), key=lambda g: abs(g[0])) for long in (True, False))
            row(scheme, name, *("{:+.3f} ({}, {} tokens)".format(*gap) for gap in worst))
