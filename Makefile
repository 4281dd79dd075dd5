PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-all lint docs results bench

demo: $(VENV)/.installed
	$(BIN)/svrg-optax compare --methods baseline svrg alpha adaptive adaptive_saga --equal-cost

test: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -m "not slow"

test-slow: $(VENV)/.installed
	$(BIN)/pytest -q -n 2 -m slow

test-all: test test-slow

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs docs/_build
	@echo "Open docs/_build/index.html"

results: $(VENV)/.installed
	$(BIN)/python docs/refresh.py

# Adds the rivals of the `peers` extra if it is installed. Run nothing else meanwhile.
bench: $(VENV)/.installed
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.convex

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	touch $@
