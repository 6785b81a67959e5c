"""The service under load, from a generator on loopback that shares its cores. Linux only."""

import asyncio
import itertools
import json
import os
import re
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

from benchmarks.shared.common import GPT2, decode, our_texts, prompts_from_arguments, row, size, source
from hf_watermark.tools.audit.texts import our_key
from hf_watermark.tools.service.access import Limits

CONNECTIONS = 32


@contextmanager
def service(**variables):
    with tempfile.TemporaryDirectory() as folder:
        command = ["-m", "hf_watermark", "serve", "--tokenizer", GPT2, "--port", "0", "--signing-key", f"{folder}/key"]
        environment = os.environ | {"HF_WATERMARK_KEY": our_key(0)} | variables
        with subprocess.Popen([sys.executable, *command], env=environment, stderr=subprocess.PIPE, text=True) as server:
            try:
                yield (
                    server.pid,
                    next(int(found[1]) for line in server.stderr if (found := re.search(r":(\d+)/ ", line))),
                )
            finally:
                server.terminate()


def post(text):
    body = json.dumps({"text": text}).encode()
    head = (
        f"POST /v1/detect HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\nContent-Length: {len(body)}"
    )
    return f"{head}\r\n\r\n".encode() + body


async def latencies(port, requests, connections):
    """Send prepared requests over bare streams. An HTTP client would be slower than /healthz, and flatter the ratio."""
    requests, times = iter(requests), []

    async def connection():
        reader, writer = await asyncio.open_connection("127.0.0.1", port)
        for request in requests:
            start = time.perf_counter()
            writer.write(request)
            head = await reader.readuntil(b"\r\n\r\n")
            if not head.startswith(b"HTTP/1.1 200"):
                raise RuntimeError(head)
            await reader.readexactly(int(re.search(rb"content-length: (\d+)", head)[1]))
            times.append(time.perf_counter() - start)
        writer.close()

    await asyncio.gather(*(connection() for _ in range(connections)))
    return times


def rate(port, requests, count):
    start = time.perf_counter()
    asyncio.run(latencies(port, itertools.islice(itertools.cycle(requests), count), CONNECTIONS))
    return count / (time.perf_counter() - start)


async def beside(port, document, short):
    """Return the time of a long document, and those of short texts that are sent one by one meanwhile."""
    long = asyncio.create_task(latencies(port, [document], 1))
    times = await latencies(port, itertools.takewhile(lambda _: not long.done(), itertools.cycle(short)), 1)
    return (await long)[0], times


def resident_mib(pid):
    return int(re.search(r"VmRSS:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1]) // 1024


def milliseconds(times):
    return f"median {1000 * statistics.median(times):.1f} ms, worst {1000 * max(times):.0f} ms"


def two_hundred_tokens(prompts):
    """Return unmarked and marked texts, each made of two of GPT-2's."""
    texts_from = source(prompts[:50], 0.7, model=GPT2)
    halves = {"unmarked": texts_from.texts("plain").ids, "marked": our_texts(texts_from, "gumbel", 4).ids}
    pairs = {name: itertools.permutations(decode(texts_from, ids), 2) for name, ids in halves.items()}
    return {name: list(map("".join, some)) for name, some in pairs.items()}


def main():
    texts = two_hundred_tokens(prompts_from_arguments(__doc__))
    loads = {name: list(map(post, some)) for name, some in texts.items()}
    health = [b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n"]

    with service() as (pid, port):
        for name, requests in loads.items():
            pairs = [
                (rate(port, requests, size(2500, 20)), rate(port, health, size(10_000, 20))) for _ in range(size(5, 1))
            ]
            ours, peer = map(statistics.median, zip(*pairs, strict=True))
            row(name, f"{ours:,.0f}/s", f"/healthz {peer:,.0f}/s", f"{statistics.median(a / b for a, b in pairs):.3f}")

        row("a short text alone", milliseconds(asyncio.run(latencies(port, loads["unmarked"][:300], 1))))
        prose = " ".join(texts["unmarked"] + texts["marked"])
        for name, document in {"prose": prose, "damaged": prose.replace("e", "е").replace(" t", " \u200bt")}.items():
            taken, times = asyncio.run(beside(port, post(document[: Limits.max_characters]), loads["unmarked"]))
            row(f"beside the largest document, {name}, which takes {taken:.1f} s", milliseconds(times))

        mixed, sizes = [*itertools.chain(*zip(*loads.values(), strict=True))], []
        for _ in range(size(10, 1)):
            rate(port, mixed, size(10_000, 20))
            sizes.append(resident_mib(pid))
        row("MiB after each 10,000 requests", *sizes)


if __name__ == "__main__":
    main()
