# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: check-wheel demo test test-compilers test-docs test-slow lint bench calibrate

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

test-docs: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "" --doctest-modules jaxmc \
		tests/test_docs.py tests/test_recipes.py

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# Left to itself, libtpu asks a cloud's metadata server who it is. So it runs with no network.
OFFLINE = unshare -n env TPU_SKIP_MDS_QUERY=1 TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 \
	TPU_ACCELERATOR_TYPE=v5litepod-4 ALLOW_MULTIPLE_LIBTPU_LOAD=1
COMPILE = JAX_PLATFORMS=cpu $(BIN)/python -m pytest -q -n 2 --dist worksteal -m compiler

test-compilers: $(VENV)/.test $(VENV)/cuda $(VENV)/tpu
	PYTHONPATH=$(VENV)/cuda $(COMPILE) -k a100 tests/platform/test_compilers.py
	if unshare -n true; then \
		$(OFFLINE) PYTHONPATH=$(VENV)/tpu $(COMPILE) -k tpu tests/platform/test_compilers.py; \
	else echo "unshare -n is refused here, so nothing was compiled for a TPU."; fi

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

# The compilers that match this JAX, in folders of their own so that nothing else loads them.
$(VENV)/cuda $(VENV)/tpu: $(VENV)/.core
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $@ \
		$$($(BIN)/python -m benchmarks.compilers $(@F))
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q -e '.[$*]'
	touch $@
