"""Programs are written against these names, signatures and flags. A line may be added, or gain an optional argument."""

import inspect

import typer

import hf_watermark
from hf_watermark import stats
from hf_watermark.cli.app import app
from tests.helpers import FIXTURES


def signature(function):
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([parameter for parameter in parameters if parameter.name != "self"]))


def surface():
    for module in (hf_watermark, stats):
        for name in module.__all__:
            item = getattr(module, name)
            yield f"{module.__name__}.{name}{signature(item)}"
            ours = [base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("hf_watermark")]
            for member in sorted({member for base in ours for member in vars(base) if member[0] != "_"}):
                value = getattr(item, member)
                yield f"{module.__name__}.{name}.{member}{signature(value) if callable(value) else ''}"
    for name, command in typer.main.get_command(app).commands.items():
        for parameter in command.params:
            yield f"hf-watermark {name} {' '.join(parameter.opts + parameter.secondary_opts)}"


def test_the_public_surface_is_the_pinned_one():
    assert sorted(surface()) == sorted((FIXTURES / "public_surface.txt").read_text().splitlines())
