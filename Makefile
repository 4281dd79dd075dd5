PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The TPU's and the GPU's compilers have an environment of their own, and run with no network.
COMPILERS ?= .venv-compilers
OFFLINE := unshare --net --map-root-user env JAX_PLATFORMS=cpu TPU_SKIP_MDS_QUERY=1 \
	ENABLE_RUNTIME_UPTIME_TELEMETRY=0 TPU_ACCELERATOR_TYPE=v5litepod-4 \
	TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 TPU_LOG_DIR=disabled

.PHONY: demo test test-slow test-all check-device check-accelerators lint docs results bench bench-compiled

demo: $(VENV)/.installed
	$(BIN)/svrg-optax compare --methods baseline svrg alpha adaptive adaptive_saga --also-window 8 --equal-cost

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -m "not (extra or slow or exhaustive)"

# What CI runs beside `make test`.
test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -m "(extra or slow) and not exhaustive"

test-all: $(VENV)/.installed
	$(BIN)/pytest -q -n 2

# It installs nothing, so that it tests the JAX that `$(PYTHON)` already has.
check-device:
	PYTHONPATH="$(CURDIR):$(CURDIR)/experiments$${PYTHONPATH:+:$$PYTHONPATH}" $(PYTHON) -m benchmarks.device

check-accelerators: $(COMPILERS)/.installed
	$(OFFLINE) XLA_FLAGS= $(COMPILERS)/bin/pytest -q -n 2 --dist loadgroup tests/accelerators

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build
	@echo "Open docs/_build/index.html"

results: $(VENV)/.installed
	$(BIN)/python -m publishing

# Adds the rivals of the `peers` extra if it is installed. Run nothing else meanwhile.
bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.whole_epoch
	$(BIN)/python -m benchmarks.comparing
	$(BIN)/python -m benchmarks.compiling
	$(BIN)/python -m benchmarks.convex

bench-compiled: $(COMPILERS)/.installed
	$(OFFLINE) $(COMPILERS)/bin/python -m benchmarks.accelerators

$(COMPILERS)/.installed: pyproject.toml
	$(PYTHON) -m venv $(COMPILERS)
	$(COMPILERS)/bin/python -m pip install --quiet --editable ".[compilers]"
	touch $@

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
