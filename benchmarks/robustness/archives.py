"""The time and the memory that reading an archive or a log takes, as its members grow from 1,000 to 10,000."""

import subprocess
import sys
import tempfile
from pathlib import Path

from benchmarks.shared.common import argument_parser, row, size
from tests.documents import mail, mailbox, tarred, web_page, zipped
from tests.streams import as_events, chat_completions

READ = r"""
import pathlib, re, sys, time
from hf_watermark.tools.readers.corpus import Corpus, Layout
start = time.perf_counter()
count = sum(record.error is None for record in Corpus([("a", pathlib.Path(sys.argv[1]))], Layout()))
peak = int(re.search(r"VmHWM:\s*(\d+)", pathlib.Path("/proc/self/status").read_text())[1])
print(f"{count:,} | {time.perf_counter() - start:.2f} s | {peak // 1024} MiB", end="")
"""
PACKERS = {
    "zip": zipped,
    "tar": tarred,
    "mbox": lambda members: mailbox(*(mail(one.decode()) for one in members.values())),
    "streams": lambda members: "".join(
        as_events(chat_completions("Some words. " * 20, name)) for name in members
    ).encode(),
    "one stream": lambda members: as_events(chat_completions("Some words. " * 20 * len(members))).encode(),
    "one page": lambda members: web_page("\n\n".join(f"{name} {'Some words. ' * 50}" for name in members)),
}

argument_parser(__doc__).parse_args()
row("archive", "members", "rows", "time", "peak memory")
with tempfile.TemporaryDirectory() as folder:
    for name, pack in PACKERS.items():
        for count in size((1000, 10_000), (10,)):
            (path := Path(folder, name)).write_bytes(pack({f"{n}.txt": b"Some words. " * 400 for n in range(count)}))
            row(name, f"{count:,}", subprocess.check_output([sys.executable, "-c", READ, path], text=True))
