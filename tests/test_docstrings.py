"""The public names say what they take, give and raise, and the classes' examples run."""

import dataclasses
import doctest
import inspect
import random
import re

import pytest
import torch

import hf_watermark
from hf_watermark import stats
from tests.helpers import ROOT

PUBLIC = {name: getattr(module, name) for module in (hf_watermark, stats) for name in module.__all__}
CLASSES = {name: item for name, item in PUBLIC.items() if inspect.isclass(item)}
MEMBERS = {
    f"{name}.{member}": getattr(item, member)
    for name, item in CLASSES.items()
    for base in item.__mro__
    for member in vars(base)
    if base.__module__.startswith("hf_watermark") and member[0] != "_"
}
CALLABLES = PUBLIC | {name: member for name, member in MEMBERS.items() if callable(member)}


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_gives_the_arguments_the_result_and_the_errors(name):
    item = CALLABLES[name]
    text, signature = inspect.cleandoc(item.__doc__), inspect.signature(item)
    arguments = [argument for argument in signature.parameters if argument != "self"]
    if dataclasses.is_dataclass(item):
        text = "\n".join(inspect.getdoc(base) for base in item.__mro__ if dataclasses.is_dataclass(base))
    elif arguments:
        assert "\nArgs:\n" in text and "\nRaises:\n" in text
    assert [argument for argument in arguments if not re.search(rf"^    \**{argument}: ", text, re.M)] == []
    assert ("\nReturns:\n" in text) == (not inspect.isclass(item) and signature.return_annotation is not None)


def test_every_property_has_a_docstring():
    assert [name for name, member in MEMBERS.items() if isinstance(member, property) and not member.__doc__] == []


@pytest.fixture(scope="module")
def names():
    """Those that the reference page sets up, under keys that are the same in every run."""
    (code,) = re.findall(r"^```python\n(.*?)^```", (ROOT / "docs/reference.md").read_text("utf-8"), re.M | re.S)
    generator, names = random.Random(0), {}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(hf_watermark, "generate_key", lambda: generator.randbytes(32).hex())
        torch.manual_seed(0)
        exec(code, names)
    return names


@pytest.mark.parametrize("name", CLASSES)
@pytest.mark.full
def test_the_example_of_a_class_runs(name, names):
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(CLASSES[name]), dict(names), name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)
