"""Runs the examples for `datasets`, Ray and Spark on this machine, with nothing but loopback."""

import os
import secrets
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from tests.ports import reserved_port

EXAMPLES = Path(__file__).parents[2] / "examples"
BIN = Path(sys.executable).parent


def example(name, environment):
    """Return a function from an example's arguments to its started process."""

    def start(*arguments):
        command = [*name[:-1], EXAMPLES / name[-1], *arguments]
        return psutil.Popen(command, env=environment, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)

    return start


@contextmanager
def with_datasets(of_workers):
    """Each of these yields what `example` returns. `of_workers` are variables that the workers' environment has."""
    with tempfile.TemporaryDirectory() as cache:
        settings = {"HF_DATASETS_CACHE": cache, "HF_HUB_OFFLINE": "1"}
        yield example([sys.executable, "datasets_detection.py"], os.environ | settings | of_workers)


@contextmanager
def with_ray(of_workers):
    port = reserved_port()
    with tempfile.TemporaryDirectory() as home:
        # Without this file, Ray asks the clouds' metadata services where it runs, even with its statistics off.
        Path(home, "ray_bootstrap_config.yaml").write_text("{}")
        # The third variable keeps Ray on loopback, on Linux too.
        settings = {"HOME": home, "RAY_USAGE_STATS_ENABLED": "0", "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0"}
        settings["RAY_AUTH_TOKEN"] = secrets.token_hex(32)
        # Two actors take a CPU each, and reading and writing need another.
        command = f"start --head --block --num-cpus 3 --include-dashboard false --port {port} --temp-dir {home}".split()
        with (log := Path(home, "log")).open("w") as output:
            environment = os.environ | settings | of_workers | {"PYTHONUNBUFFERED": "1"}
            head = psutil.Popen([BIN / "ray", *command], env=environment, stdout=output, stderr=output)
        try:
            deadline = time.monotonic() + 120
            while "Ray runtime started" not in log.read_text():
                if head.poll() is not None or time.monotonic() > deadline:
                    raise RuntimeError(f"Ray did not start: {log.read_text()}")
                time.sleep(0.2)
            settings["RAY_ADDRESS"] = f"127.0.0.1:{port}"
            yield example([sys.executable, "ray_detection.py"], os.environ | settings)
        finally:
            stop(head)


@contextmanager
def with_spark(of_workers):
    """Two workers, which try a task up to four times, as on a cluster."""
    settings = {
        "SPARK_LOCAL_IP": "127.0.0.1",
        "PYSPARK_PYTHON": sys.executable,
        "PYSPARK_DRIVER_PYTHON": sys.executable,
    }
    submit = [BIN / "spark-submit", "--master", "local[2, 4]", "--conf", "spark.ui.enabled=false"]
    yield example([*submit, "spark_detection.py"], os.environ | settings | of_workers)


def output_within(process, seconds):
    """Return all that a process has printed, or None if it still runs after so long."""
    with suppress(subprocess.TimeoutExpired):
        return process.communicate(timeout=seconds)[0]
    return None


def stop(process):
    """Kill a process and all that it started."""
    with suppress(psutil.NoSuchProcess):
        family = [process, *process.children(recursive=True)]
        for member in family:
            with suppress(psutil.NoSuchProcess):
                member.kill()
        psutil.wait_procs(family, timeout=10)
