import json

import pytest

from tests.snapshot import FILE, RUNS


@pytest.mark.parametrize("name", RUNS)
def test_a_seeded_run_gives_what_the_snapshot_holds(name):
    # A logarithm's last bit differs between processors.
    expected = pytest.approx(json.loads(FILE.read_text())[name], rel=0, abs=1e-7)
    assert RUNS[name]() == expected, "If this change is meant, run `make snapshot`."
