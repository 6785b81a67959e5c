"""Just enough of the Hub, on loopback, for huggingface_hub to push to and download from."""

import base64
import hashlib
import json
import re
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

TOKEN = "hf_local"


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, body=b"", status=200, **headers):
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        self.send_response(status)
        for name, value in {"Content_Length": len(body), **headers}.items():
            self.send_header(name.replace("_", "-"), str(value))
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body[: len(body) // 2] if self.server.breaks_off else body)

    @property
    def is_authorised(self):
        return self.headers.get("Authorization") == f"Bearer {TOKEN}"

    def do_GET(self):
        if "/forbidden" in self.path:
            return self.reply(status=403)
        if (name := self.path.partition("?")[0].removeprefix("/api/models/")) in self.server.repos:
            return self.reply({"id": name, "private": bool(self.server.repos[name]["private"])})
        match = re.fullmatch(r"/(\w+/[\w-]+)/resolve/([^/]+)/(.+)", unquote(self.path))
        repo = match and self.server.repos.get(match[1])
        if not repo or (repo["private"] and not self.is_authorised):
            return self.reply(status=404, X_Error_Code="RepoNotFound")
        commit = repo["refs"].get(match[2], match[2])
        if commit not in repo["commits"]:
            return self.reply(status=404, X_Error_Code="RevisionNotFound")
        content = repo["commits"][commit].get(match[3])
        if content is None:
            return self.reply(status=404, X_Error_Code="EntryNotFound", X_Repo_Commit=commit)
        return self.reply(content, ETag=f'"{hashlib.sha1(content).hexdigest()}"', X_Repo_Commit=commit)

    do_HEAD = do_GET

    def do_POST(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        if self.path == "/api/validate-yaml":
            return self.reply({})
        if not self.is_authorised:
            return self.reply({"error": "Invalid credentials"}, 401)
        if self.path == "/api/repos/create":
            request = json.loads(body)
            name = f"{request.get('organization') or 'someone'}/{request['name']}"
            private = request.get("private") or request.get("visibility") == "private"
            self.server.repos.setdefault(
                name, {"private": private, "refs": {"main": "0" * 40}, "commits": {"0" * 40: {}}}
            )
            return self.reply({"url": f"{self.server.url}/{name}"})

        name, action, ref = re.match(r"/api/models/(\w+/[\w-]+)/(\w+)/([^?]+)", self.path).groups()
        repo = self.server.repos[name]
        if action == "branch":
            repo["refs"].setdefault(ref, repo["refs"]["main"])
            return self.reply({})
        if action == "preupload":
            files = json.loads(body)["files"]
            return self.reply(
                {"files": [{"path": f["path"], "uploadMode": "regular", "shouldIgnore": False} for f in files]}
            )
        added = [line["value"] for line in map(json.loads, body.splitlines()) if line["key"] == "file"]
        commit = hashlib.sha1(body).hexdigest()
        repo["commits"][commit] = repo["commits"][repo["refs"][ref]] | {
            file["path"]: base64.b64decode(file["content"]) for file in added
        }
        repo["refs"][ref] = commit
        return self.reply({"commitUrl": f"{self.server.url}/{name}/commit/{commit}", "commitOid": commit})


@contextmanager
def serve():
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.url, server.repos, server.breaks_off = f"http://127.0.0.1:{server.server_port}", {}, False
        threading.Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
