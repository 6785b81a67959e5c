"""Figures for simulations, studies and comparisons. Needs the `plot` extra."""

import base64
import io
import itertools
import textwrap
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import ScaledTranslation

from hf_watermark.schemes import SCHEMES
from hf_watermark.stats import efficiency_rate, score_function
from hf_watermark.tools.audit.study import TARGET_SHARE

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

# A place on the x axis, the share there, and the ends of its interval.
_Point = tuple[float, ...]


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


def study_figures(report: Mapping[str, Any]) -> dict[str, Figure]:
    """Return the figures of a study, by name. Each has one panel, so that a narrow page can put one below another."""
    figures = {}
    curves: dict[str, list[_Point]] = {
        "all answers" if row["temperature"] is None else f"temperature {row['temperature']:g}": _curve(row)
        for row in report["found"]["by_prefix"]
        if row["points"]
    }
    if curves:
        figures["by_prefix"] = _shares("By length", curves)
        figures["by_prefix"].axes[0].axhline(TARGET_SHARE, color="grey", linewidth=0.8, zorder=0)
    if edits := [(row["edit"], row["after"]) for row in report["edits"] if row["after"]["answers"]]:
        names, shares = zip(("not edited", report["edits"][0]["before"]), *edits, strict=True)
        share, low, high = np.array([[row[name] for row in shares] for name in ("share", "low", "high")])
        figures["after_edits"], axis = _panel("After edits")
        axis.barh([textwrap.fill(name, 22) for name in names], share, xerr=[share - low, high - share], color="#7db7de")
        axis.set(xlabel="answers found", xlim=(0, 1.02))
        axis.xaxis.set_major_formatter(PercentFormatter(1))
        axis.tick_params("y", labelsize=8.5)
        axis.invert_yaxis()
    return figures


def comparison_figures(results: Mapping[str, Any]) -> dict[str, Figure]:
    """Return the figures of a comparison, by name. Each watermark is shown with its first rule."""
    own, marks, rules = results["comparison"][0], dict[str, list[_Point]](), dict[str, list[_Point]]()
    for row in results["comparison"]:
        if curve := _curve(row["found"]["by_prefix"][0]):
            marks.setdefault(row["watermark"], curve)
            if (row["watermark"], row["context_width"]) == (own["watermark"], own["context_width"]):
                rules[row["rule"]] = curve
    panels = {"marks": ("Watermarks", marks), "rules": (f"Rules for {own['watermark']}", rules)}
    figures = {name: _shares(title, curves) for name, (title, curves) in panels.items() if curves}
    figures["choices"], axis = _panel("How much choice the model has")
    shares = results["choices"]["top_probability_histogram"]
    axis.stairs(shares, np.linspace(0, 1, len(shares) + 1), fill=True, color="#0072B2")
    axis.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axis.set(xlabel="a step's top probability", ylabel="share of steps")
    return figures


def _curve(by_prefix: Mapping[str, Any]) -> list[_Point]:
    return [(point["tokens"], point["share"], point["low"], point["high"]) for point in by_prefix["points"]]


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


def _shares(title: str, curves: Mapping[str, list[_Point]]) -> Figure:
    """Each curve is shifted a little sideways and the legend stands below, so that nothing hides anything else."""
    figure, axis = _panel(title)
    for number, (style, (name, points)) in enumerate(zip(itertools.cycle(_STYLES), curves.items())):
        x, share, low, high = np.array(points).T
        shift = ScaledTranslation((number - (len(curves) - 1) / 2) * 3.5 / 72, 0, figure.dpi_scale_trans)
        errors = np.maximum([share - low, high - share], 0)
        axis.update_datalim([(x.min(), 0), (x.max(), 1)])
        axis.errorbar(x, share, errors, label=name, elinewidth=0.6, transform=axis.transData + shift, **style)
    axis.margins(x=0.07)
    axis.set(xlabel="first tokens tested", ylabel="found", ylim=(-0.03, 1.03))
    axis.yaxis.set_major_formatter(PercentFormatter(1))
    axis.grid(alpha=0.25)
    figure.legend(loc="outside lower center", ncols=3, fontsize=9, frameon=False)
    return figure


def _panel(title: str) -> tuple[Figure, Any]:
    figure = Figure(figsize=(4.6, 3.7), dpi=160, layout="constrained")
    figure.suptitle(title)
    return figure, figure.subplots()


def _grid(rows: int, columns: int) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(6 * columns, 3.8 * rows), dpi=110, layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False).ravel())


def _label(axis: Any, title: str, x: str, y: str, **limits: Any) -> None:
    axis.set(title=title, xlabel=x, ylabel=y, **limits)
    axis.grid(alpha=0.25)
    axis.legend(fontsize=8.5, ncols=2 if len(axis.lines) > 5 else 1)
