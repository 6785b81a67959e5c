PYTHON ?= python3
BIN := .venv/bin
# Development uses this CPU build of torch. The package itself takes any recent one.
TORCH ?= torch==2.13.0

.PHONY: install demo quick test lint browser

install: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile '$(TORCH)' --editable '.[dev]'
	@# On all cores, unlike pip. Some packages hold files for other versions of Python.
	$(BIN)/python -m compileall -qq -j 0 .venv/lib src || true
	touch $@

demo: install
	$(BIN)/python examples/demo.py

quick: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test: install browser
	$(BIN)/pytest --numprocesses 2 --dist worksteal -rs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

# The report's tests need Chromium. Where it cannot be installed unasked, they are skipped with that reason.
browser:
	@command -v chromedriver >/dev/null || { [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null \
		&& apt-get update -qq && apt-get install -y -qq chromium chromium-driver >/dev/null; } \
		|| echo "Chromium is not installed: run 'apt-get install chromium chromium-driver' to test the report."
