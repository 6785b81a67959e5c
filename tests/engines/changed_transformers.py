"""Runs `serve-model` on a transformers that has changed as `$CHANGE` says. Its processes all import this file."""

import os

import pytest
from transformers.cli.serving import utils

from hf_watermark.tools.cli.app import main
from tests.engines.broken_hooks import pretend_version

pretend_version(pytest.MonkeyPatch(), "transformers", "5.99.0")
generate = utils.GenerateRunner.generate


def generate_with_known_settings(runner, request_id, inputs, arguments, stream):
    known = {name: value for name, value in arguments.items() if name != "watermarking_config"}
    generate(runner, request_id, inputs, known, stream)


def batch_without_the_hook(runner, request_id, inputs, arguments, stream):
    runner.active_requests[request_id] = [stream, 0]
    settings = {name: arguments[name] for name in ("max_new_tokens", "eos_token_id", "temperature")}
    runner.manager.add_request(inputs["input_ids"], request_id=str(request_id), **settings)


if os.environ["CHANGE"] == "drops arguments":
    utils.GenerateRunner.generate = generate_with_known_settings
    utils.CBGenerateRunner.generate = batch_without_the_hook
elif os.environ["CHANGE"] == "skips the check":
    from transformers.cli.serving.completion import CompletionHandler

    build = utils.BaseHandler._build_generation_kwargs
    CompletionHandler._build_generation_kwargs = build

if __name__ == "__main__":
    main()
