"""Starts a server on loopback, and talks to it with the real `openai` client."""

import os
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import MappingProxyType
from typing import NamedTuple

import openai

from tests.helpers import KEY, save_wordy_model
from tests.ports import reserved_port

_FOLDER = tempfile.TemporaryDirectory()
CHAT_MODEL = save_wordy_model(Path(_FOLDER.name, "wordy"))
STORY = [{"role": "user", "content": "Write a long story about a lighthouse keeper who finds a map."}]
OPENING = "Once upon a time, in a village by the sea, there lived"
PROGRAMS = Path(sys.executable).parent


class Server(NamedTuple):
    client: openai.OpenAI
    log: Path
    process: subprocess.Popen
    # Fields for the body of each request that `customers.py` sends.
    extra: Mapping = MappingProxyType({})

    @property
    def num_processes(self):
        """Of those that answer requests."""
        return 2 if "--api-server-count=2" in self.process.args else 1

    def chat(self, *, stream=False, extra=None, **options):
        reply = self.client.chat.completions.create(
            model=CHAT_MODEL, messages=STORY, stream=stream, extra_body=extra, **{"max_tokens": 80} | options
        )
        if stream:
            return "".join(chunk.choices[0].delta.content or "" for chunk in reply if chunk.choices)
        return reply.choices[0].message.content

    def complete(self, *, stream=False, **options):
        reply = self.client.completions.create(
            model=CHAT_MODEL, prompt=OPENING, stream=stream, **{"max_tokens": 80} | options
        )
        return "".join(chunk.choices[0].text for chunk in (reply if stream else [reply]) if chunk.choices)

    def respond(self, *, stream=False, **options):
        reply = self.client.responses.create(
            model=CHAT_MODEL, input=STORY, stream=stream, max_output_tokens=80, **options
        )
        if stream:
            return "".join(event.delta for event in reply if event.type == "response.output_text.delta")
        return reply.output_text

    def shows_the_key(self):
        """Look in the log, and in the arguments of each of the server's processes."""
        arguments = subprocess.check_output(["ps", "-ww", "-o", "args", "-s", str(self.process.pid)], text=True)
        return KEY in self.log.read_text() + arguments


@contextmanager
def serving(command, log, **environment):
    port = reserved_port()
    with log.open("w") as output:
        process = subprocess.Popen(
            [*map(str, command), "--host", "127.0.0.1", "--port", str(port)],
            stdout=output,
            stderr=output,
            env=os.environ | environment,
            start_new_session=True,
        )
    client = openai.OpenAI(base_url=f"http://127.0.0.1:{port}/v1", api_key="unused", max_retries=0)
    try:
        for _ in range(6000):
            assert process.poll() is None, log.read_text()
            with suppress(openai.APIConnectionError):
                client.models.list(timeout=120)
                break
            time.sleep(0.1)
        yield Server(client, log, process)
    finally:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            process.terminate()
            process.wait(20)
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
