PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses auto --maxprocesses 8 --dist worksteal

.PHONY: paper test test-all lint bench attacks table1

paper: $(VENV)/.core
	$(BIN)/cocojax paper

test: lint
	$(PYTEST)

test-all: lint
	$(PYTEST) --thorough

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.policies
	$(BIN)/python -m benchmarks.memory
	$(BIN)/python -m benchmarks.cover_scaling
	$(BIN)/python -m benchmarks.comparator
	$(BIN)/python -m benchmarks.gradient

attacks: $(VENV)/.core
	$(BIN)/python -m benchmarks.attacks

table1: $(VENV)/.core
	$(BIN)/python -m benchmarks.table1

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
