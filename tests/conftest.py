import gc
import os

os.environ.setdefault("OMP_NUM_THREADS", "1")  # The tests run in several processes.
gc.set_threshold(100_000)  # By default, a fifth of the time of imports goes to collecting garbage.


def pytest_configure(config):
    # The process that only hands tests to the others need not spend seconds on importing torch.
    if not config.getoption("numprocesses", None) or config.getoption("collectonly"):
        config.pluginmanager.import_plugin("tests.plugin")
