"""Lets a shell script's `hf-watermark` run in the tests' process, which saves importing torch for each command.

Run as a program, this is that `hf-watermark`: it hands its arguments over, and prints what comes back.
"""

import io
import os
import sys
import tempfile
import threading
from contextlib import contextmanager, redirect_stderr, redirect_stdout
from multiprocessing.connection import Client, Listener
from pathlib import Path
from unittest import mock


@contextmanager
def relaying():
    """Yield a folder to put first on the script's path."""
    from hf_watermark.tools.cli.app import main

    def answer(listener):
        while (request := (connection := listener.accept()).recv()) is not None:
            arguments, environment, given = request
            out, err, status = io.StringIO(), io.StringIO(), 1
            stdin = mock.patch.object(sys, "stdin", io.TextIOWrapper(io.BytesIO(given)))
            with stdin, mock.patch.dict(os.environ, environment), redirect_stdout(out), redirect_stderr(err):
                try:
                    main(arguments)
                except SystemExit as stop:
                    status = stop.code
                finally:
                    connection.send((status, out.getvalue(), err.getvalue()))

    with tempfile.TemporaryDirectory() as folder, Listener(f"{folder}/socket") as listener:
        program = Path(folder, "hf-watermark")
        program.write_text(f'#!/bin/sh\nexec "{sys.executable}" -I "{__file__}" "{listener.address}" "$@"\n')
        program.chmod(0o700)
        thread = threading.Thread(target=answer, args=(listener,))
        thread.start()
        try:
            yield folder
        finally:
            Client(listener.address).send(None)
            thread.join()


if __name__ == "__main__":
    _, address, *arguments = sys.argv
    if arguments[0] in ("serve", "serve-model"):  # These are stopped by a signal, and so need a process of their own.
        os.execv(sys.executable, [sys.executable, "-m", "hf_watermark", *arguments])
    with Client(address) as server:
        server.send((arguments, dict(os.environ), sys.stdin.buffer.read()))
        status, out, err = server.recv()
    sys.stdout.write(out)
    sys.stderr.write(err)
    sys.exit(status)
