"""Figures for simulations and evaluations. Needs the `plot` extra."""

import base64
import io
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hf_watermark.schemes import SCHEMES
from hf_watermark.stats import efficiency_rate, score_function

# Okabe and Ito's colours. Markers and dashes differ too, so that no line is known by its colour alone.
_STYLES = [
    {"color": colour, "marker": marker, "linestyle": dashes, "markersize": 4}
    for colour, marker, dashes in zip(
        ("#000000", "#E69F00", "#56B4E9", "#009E73", "#D55E00", "#0072B2", "#CC79A7"),
        "os^Dv<P",
        ("-", "--", "-.", ":", "-", "--", "-."),
        strict=True,
    )
]
_SHOWN_DELTAS = ("0.001", "0.01", "0.1")
_DEFAULT_RULE = "optimal, averaged"
_INVERSE_CLIP = 5.0


def simulation_figures(results: dict[str, Any]) -> dict[str, Figure]:
    """Return the figures of a simulation, by file name."""
    settings = results["settings"]
    type_1, axes = _grid(1, len(SCHEMES))
    for axis, (scheme, by_rule) in zip(axes, results["type_1_error"].items(), strict=True):
        _rule_curves(axis, by_rule, complement=False)
        axis.axhline(settings["alpha"], color="grey", linewidth=1, label="α")
        _label(axis, scheme, "tokens", "Type I error", ylim=(0, 2 * settings["alpha"]))

    type_2, axes = _grid(len(results["power"]), len(SCHEMES))
    panels = [(f"{scheme}, {b}", rules) for b, schemes in results["power"].items() for scheme, rules in schemes.items()]
    for axis, (title, by_rule) in zip(axes, panels, strict=True):
        _rule_curves(axis, by_rule, complement=True)
        axis.set_yscale("log", nonpositive="mask")
        _label(axis, title, "tokens", "Type II error")
    return {"type_1_error": type_1, "type_2_error": type_2, "efficiency": _efficiency(), "scores": _scores()}


def evaluation_figures(results: dict[str, Any]) -> dict[str, Figure]:
    """Return the figures of an evaluation, by name."""
    by_length, axes = _grid(2, len(SCHEMES))
    for column, (scheme, by_rule) in enumerate(results["by_length"].items()):
        _bands(axes[column], by_rule, "length", "detected")
        _label(axes[column], scheme, "tokens", "marked texts found", ylim=(0, 1.02))
        below = axes[len(SCHEMES) + column]
        _bands(below, by_rule, "length", "false_positives")
        below.axhline(results["settings"]["alpha"], color="grey", linewidth=1, label="α")
        _label(below, scheme, "tokens", "unmarked texts flagged", ylim=(0, 3 * results["settings"]["alpha"]))

    comparison, (axis,) = _grid(1, 1)
    curves = {
        f"{name} (perplexity {entry['perplexity'][0]:.1f})": entry["by_length"]
        for name, entry in results["comparison"].items()
    }
    _bands(axis, curves, "length", "detected")
    _label(axis, "At equal false-positive rates", "tokens", "marked texts found", ylim=(0, 1.02))

    panels: dict[str, dict[str, list[Any]]] = {}
    for row in results["edits"]:
        if row["rule"] == "optimal":
            lines = panels.setdefault(f"{row['scheme']}, {row['edit']}", {})
            lines.setdefault(f"context width {row['context_width']}", []).append(row)
    edits, axes = _grid(len(panels) // len(SCHEMES), len(SCHEMES))
    for axis, (title, lines) in zip(axes, panels.items(), strict=True):
        _bands(axis, lines, "share", "detected")
        axis.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
        _label(axis, title, "tokens edited", "marked texts found", ylim=(0, 1.02))

    choices, (axis,) = _grid(1, 1)
    shares = results["choices"]["top_probability_histogram"]
    axis.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, color="#0072B2")
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    axis.set(title="How much choice the model has", xlabel="a step's top probability", ylabel="share of steps")
    return {"by_length": by_length, "comparison": comparison, "edits": edits, "choices": choices}


def data_uri(figure: Figure) -> str:
    picture = io.BytesIO()
    figure.savefig(picture, format="png")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def _efficiency() -> Figure:
    figure, axes = _grid(1, len(SCHEMES))
    deltas = np.concatenate([[0.01, 0.02], np.linspace(0.05, 0.9, 18)])
    for axis, scheme in zip(axes, SCHEMES, strict=True):
        for style, rule in zip(_STYLES, SCHEMES[scheme].rules, strict=False):
            clip = _INVERSE_CLIP if (scheme, rule) == ("inverse", "optimal") else None
            rates = [efficiency_rate(rule, delta, scheme=scheme, clip=clip) for delta in deltas]
            axis.plot(deltas, rates, label=f"{rule}, clipped at ±{clip:g}" if clip else rule, **style)
        _label(axis, scheme, "Δ", "efficiency rate", yscale="log")
    return figure


def _scores() -> Figure:
    figure, axes = _grid(1, len(SCHEMES))
    pivots = torch.linspace(0.001, 0.999, 999, dtype=torch.float64)
    for axis, scheme in zip(axes, SCHEMES, strict=True):
        rules = SCHEMES[scheme].rules
        scores = {rule.replace("optimal", _DEFAULT_RULE): score_function(rule, scheme=scheme) for rule in rules}
        scores |= {f"optimal Δ={delta}": score_function(scheme=scheme, delta=delta) for delta in (0.01, 0.1, 0.6)}
        for style, (name, score) in zip(_STYLES, scores.items(), strict=False):
            axis.plot(pivots.numpy(), score(pivots).numpy(), label=name, markevery=100, **style)
        _label(axis, scheme, "pivot", "score", ylim=(-4, 3))
    return figure


def _rule_curves(axis: Any, by_rule: dict[str, dict[str, float]], *, complement: bool) -> None:
    shown = [name for name in by_rule if name.partition(" ")[2] in ("", *_SHOWN_DELTAS)]
    for style, name in zip(_STYLES, shown, strict=False):
        values = np.array(list(by_rule[name].values()))
        label = _DEFAULT_RULE if name == "optimal" else name.replace(" ", " Δ=")
        axis.plot(list(map(int, by_rule[name])), 1 - values if complement else values, label=label, **style)


def _bands(axis: Any, curves: dict[str, list[Any]], x: str, y: str) -> None:
    for style, (name, rows) in zip(_STYLES * 4, curves.items(), strict=False):
        places = [row[x] for row in rows]
        estimate, low, high = np.array([row[y] for row in rows]).T
        axis.plot(places, estimate, label=name, **style)
        axis.fill_between(places, low, high, color=style["color"], alpha=0.12, linewidth=0)
    axis.yaxis.set_major_formatter(PercentFormatter(1))


def _grid(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(6 * columns, 3.8 * rows), dpi=110, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _label(axis: Any, title: str, x: str, y: str, **limits: Any) -> None:
    axis.set(title=title, xlabel=x, ylabel=y, **limits)
    axis.grid(alpha=0.25)
    axis.legend(fontsize=8.5, ncols=2 if len(axis.lines) > 5 else 1)
