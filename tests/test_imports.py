"""What an import loads. `make lint` checks which modules may name which."""

import pytest

from tests.helpers import python


def test_the_library_loads_no_tool_and_no_engine():
    script = "import sys; from hf_watermark import Detector, Watermark; print(*sys.modules)"
    loaded = python("-c", script).stdout.split()
    assert "hf_watermark.detector" in loaded
    assert [name for name in loaded if name.startswith(("hf_watermark.tools", "hf_watermark.engines"))] == []


@pytest.mark.full
def test_the_service_does_not_load_transformers_by_itself():
    """Its generation code brings torch's compiler along, which takes 180 MiB."""
    assert (
        "transformers"
        not in python("-c", "import sys, hf_watermark.tools.service.app; print(*sys.modules)").stdout.split()
    )


@pytest.mark.full
def test_any_module_can_be_the_first():
    """A cycle of imports shows only when it is entered at the wrong module."""
    script = """
import importlib, pathlib, sys, hf_watermark
root = pathlib.Path(hf_watermark.__file__).parents[1]
for path in root.glob("hf_watermark/**/[!_]*.py"):
    if "vllm" not in path.parts:
        for name in [name for name in sys.modules if name.startswith("hf_watermark")]:
            del sys.modules[name]
        print(importlib.import_module(".".join(path.relative_to(root).with_suffix("").parts)).__name__)
"""
    assert "hf_watermark.tools.cli.options" in python("-c", script).stdout.split()
