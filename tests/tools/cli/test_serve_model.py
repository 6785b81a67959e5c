"""What `serve-model` refuses before it loads a model. The server itself is tested in `tests/engines`."""

import pytest


def test_a_missing_extra_is_named(cli, monkeypatch):
    monkeypatch.setattr("transformers.utils.import_utils.is_serve_available", lambda: False, raising=False)
    status, _, err = cli("serve-model", "a-model")
    assert status == 2 and ".[serve-model]" in err


def test_a_version_whose_hooks_have_changed_is_refused(cli, monkeypatch):
    pytest.importorskip("transformers", "5.27", "serve-model needs transformers 5.27")
    monkeypatch.setattr("transformers.utils.import_utils.is_serve_available", lambda: True, raising=False)
    monkeypatch.setattr("importlib.metadata.version", lambda name: "6.0.0")
    monkeypatch.setattr("transformers.cli.serve.Serve.run", lambda self: None, raising=False)
    status, _, err = cli("serve-model", "a-model")
    assert status == 2 and "transformers 6.0.0, which might leave text unmarked" in err
