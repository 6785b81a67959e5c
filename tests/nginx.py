"""Runs a real nginx on loopback."""

import contextlib
import os
import shutil
import socket
import subprocess
import time

import pytest

from tests.ports import reserved_port


def nginx_or_skip():
    if not (program := shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")):
        pytest.skip("needs nginx, which `make nginx` installs")
    return program


@contextlib.contextmanager
def nginx_with(servers, folder):
    """Yield the port that stands for 8080 in `servers`, which is a part of nginx's `http` block."""
    program = nginx_or_skip()
    port = reserved_port()
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    folders = "".join(f"{kind}_temp_path {folder / kind};" for kind in kinds)
    http = f"access_log off; {folders} {servers.replace(':8080', f':{port}')}"
    (folder / "nginx.conf").write_text(f"daemon off; pid {folder}/pid; events {{}} http {{ {http} }}")
    with subprocess.Popen([program, "-e", "stderr", "-c", folder / "nginx.conf"]) as process:
        try:
            for _ in range(200):
                with contextlib.suppress(ConnectionError), socket.create_connection(("127.0.0.1", port)):
                    break
                time.sleep(0.05)
            yield port
        finally:
            process.terminate()
