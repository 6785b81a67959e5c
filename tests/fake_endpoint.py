"""An OpenAI-compatible endpoint on loopback, whose answers a test decides."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple


class Call(NamedTuple):
    path: str
    headers: dict
    body: dict

    @property
    def prompt(self):
        return self.body.get("prompt") or self.body.get("input") or self.body["messages"][-1]["content"]

    @property
    def is_check(self):
        return self.body.get("max_tokens") == 1


class Raw(NamedTuple):
    """A reply that is sent as it is."""

    status: int
    body: object = None
    headers: tuple = ()


def _as_reply(call, texts):
    if call.path.endswith("/responses"):
        message = {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": texts[0]}]}
        return Raw(200, {"object": "response", "output": [message]})
    if call.body.get("stream"):
        chunks = [{"choices": [{"delta": {"content": texts[0][at : at + 7]}}]} for at in range(0, len(texts[0]), 7)]
        events = "".join(f"data: {json.dumps(chunk)}\n\n" for chunk in chunks) + "data: [DONE]\n\n"
        return Raw(200, events, [("Content-Type", "text/event-stream")])
    choices = [{"message": {"content": text}} if "chat" in call.path else {"text": text} for text in texts]
    return Raw(200, {"model": call.body["model"], "choices": choices})


@contextmanager
def endpoint(answer, models=("the-model",)):
    """`answer` takes a `Call`, and returns a text, a list of them or a `Raw`. The server has a `url` and `calls`."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.reply(Raw(200, {"data": [{"id": name} for name in models]}))

        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            call = Call(self.path, {name.lower(): value for name, value in self.headers.items()}, body)
            server.calls.append(call)
            given = answer(call)
            self.reply(
                given if isinstance(given, Raw) else _as_reply(call, [given] if isinstance(given, str) else given)
            )

        def reply(self, raw):
            content = (raw.body if isinstance(raw.body, str) else json.dumps(raw.body)).encode()
            self.send_response(raw.status)
            for name, value in ({"Content-Type": "application/json"} | dict(raw.headers)).items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

        def log_message(self, *arguments):
            pass

    class Server(ThreadingHTTPServer):
        request_queue_size = 128

    with Server(("127.0.0.1", 0), Handler) as server:
        server.calls, server.url = [], f"http://127.0.0.1:{server.server_port}/v1"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
