# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: check-wheel demo test test-docs test-slow lint bench calibrate

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-docs: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "" --doctest-modules jaxmc tests/test_docs.py

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

calibrate: $(VENV)/.core
	$(BIN)/python -m calibration $(ARGS)

check-wheel:
	PYTHON=$(PYTHON) .ci/check-install

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
