PYTHON ?= python3
BIN := .venv/bin
# Development uses this CPU build of torch. The package itself takes any recent one.
TORCH ?= torch==2.13.0
# vLLM needs an older transformers than `serve-model`, so it and llama.cpp get an environment of their own.
ENGINES := .venv-engines
VLLM ?= 0.35.0
LLAMA_CPP ?= llama_cpp_python-0.3.38
AXE ?= 4.14.1
# Unoptimised C++ builds in a few minutes. Leave this empty to measure speed.
LLAMA_FLAGS ?= -DCMAKE_CXX_FLAGS_RELEASE=-O0 -DCMAKE_C_FLAGS_RELEASE=-O2

.PHONY: install demo snapshot test test-all test-full test-engines test-vllm test-serve-model test-llama-cpp test-clusters test-benchmarks test-gpu benchmark-gpu lint docs browser axe nginx java

install: .venv/.installed

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile '$(TORCH)' --editable '.[dev]'
	@# On all cores, unlike pip. Some packages hold files for other versions of Python.
	$(BIN)/python -m compileall -qq -j 0 .venv/lib src || true
	touch $@

demo: install
	$(BIN)/python examples/demo.py

# Writes anew the seeded tokens and p-values that guard a refactoring.
snapshot: install
	$(BIN)/python -m tests.snapshot

test: install
	$(BIN)/pytest --numprocesses 2 --dist worksteal -rs -m "not full"

# The engines' and the clusters' tests use one core each. vLLM's take as long as the others together.
test-all: test test-full test-benchmarks
	OMP_NUM_THREADS=1 $(MAKE) --jobs 2 --output-sync test-vllm test-serve-model test-clusters test-llama-cpp test-gpu

test-full: install browser axe nginx
	$(BIN)/pytest --numprocesses 2 --dist worksteal -rs -m full

# Needs Python 3.11, Linux, a C++ compiler and `ps`, but no root.
$(ENGINES)/.installed: pyproject.toml tests/engines/requirements.txt
	$(PYTHON) -m venv $(ENGINES)
	$(ENGINES)/bin/pip install --quiet --no-compile '$(TORCH)' --editable . --requirement tests/engines/requirements.txt
	$(ENGINES)/bin/pip install --quiet --no-compile --no-deps vllm==$(VLLM)
	@# The source archive also holds the converter to GGUF.
	$(ENGINES)/bin/pip download --quiet --no-deps --no-binary llama-cpp-python --dest $(ENGINES) $(subst -,==,$(LLAMA_CPP))
	tar -xzf $(ENGINES)/$(LLAMA_CPP).tar.gz -C $(ENGINES)
	CMAKE_ARGS='-DLLAVA_BUILD=OFF $(LLAMA_FLAGS)' $(ENGINES)/bin/pip install --quiet $(ENGINES)/$(LLAMA_CPP)
	$(ENGINES)/bin/python -m compileall -qq -j 0 $(ENGINES)/lib || true
	touch $@

test-engines: install nginx $(ENGINES)/.installed
	$(MAKE) --jobs 2 --output-sync test-vllm test-serve-model test-llama-cpp

test-serve-model: install
	$(BIN)/pytest --confcutdir tests/engines tests/engines/test_serve_model.py

test-vllm test-llama-cpp: test-%: $(ENGINES)/.installed
	$(ENGINES)/bin/pytest --confcutdir tests/engines tests/engines/test_$(subst -,_,$*).py

# Ray and Spark are large, so `make test` does without them. Spark needs Java 17 or later.
.venv/.clusters: .venv/.installed tests/clusters/requirements.txt
	$(BIN)/pip install --quiet --requirement tests/clusters/requirements.txt
	touch $@

test-clusters: .venv/.clusters java
	$(BIN)/pytest --confcutdir tests/clusters tests/clusters

# Needs what the tests of the engines and the clusters need, since it runs their benchmarks too.
test-benchmarks: .venv/.clusters java $(ENGINES)/.installed
	$(BIN)/pytest --numprocesses 2 --dist worksteal --confcutdir tests/benchmarks tests/benchmarks

# These two install nothing, since a GPU machine has its own torch and may have no network.
GPU_PYTHON ?= $(or $(wildcard $(BIN)/python),$(PYTHON))

test-gpu:
	PYTHONPATH=src:$$PYTHONPATH $(GPU_PYTHON) -m pytest --confcutdir tests/gpu --durations 5 tests/gpu

benchmark-gpu:
	PYTHONPATH=src:$$PYTHONPATH $(GPU_PYTHON) -m benchmarks.speed.step step pacing generation batching detection

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src
	$(BIN)/lint-imports

# The site is the repository's own tree, so that the pages' links hold in both. It is written to build/site.
docs: install
	rm -rf build/pages && mkdir -p build/pages
	cp -r *.md docs examples model_cards src build/pages
	$(BIN)/mkdocs build --strict

# The report's tests need Chromium. Where it cannot be installed unasked, they are skipped with that reason.
browser:
	@command -v chromedriver >/dev/null || { [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null \
		&& apt-get update -qq && apt-get install -y -qq chromium chromium-driver >/dev/null; } \
		|| echo "Chromium is not installed: run 'apt-get install chromium chromium-driver' to test the report."

# The same for the accessibility checker, axe-core. Its makers publish it only for npm.
axe: install
	@[ -f .venv/node_modules/axe-core/axe.min.js ] || { command -v npm >/dev/null \
		&& npm install --silent --no-save --no-audit --no-fund --ignore-scripts --prefix .venv axe-core@$(AXE); } \
		|| echo "axe-core is not installed: install npm and run 'make axe' to test the pages' accessibility."

# The same for the tests behind a proxy.
nginx:
	@PATH="$$PATH:/usr/sbin" command -v nginx >/dev/null || { [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null \
		&& apt-get update -qq && apt-get install -y -qq --no-install-recommends nginx-light >/dev/null; } \
		|| echo "nginx is not installed: run 'apt-get install nginx-light' to test the service behind a proxy."

# Spark's test is not skipped without Java.
java:
	@command -v java >/dev/null || [ -n "$$JAVA_HOME" ] || { [ "$$(id -u)" = 0 ] && command -v apt-get >/dev/null \
		&& apt-get update -qq && apt-get install -y -qq default-jre-headless >/dev/null; } \
		|| { echo "Spark needs Java 17 or later: run 'apt-get install default-jre-headless', or set JAVA_HOME."; false; }
