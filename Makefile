# Each target sets up what it needs in a local virtual environment.
# The newest JAX needs Python 3.12, so one that is as new is preferred.
PYTHONS = python3 python3.12 python3.13 python3.14 $(wildcard $(HOME)/.pyenv/versions/3.1[2-9]*/bin/python)
PYTHON ?= $(shell for x in $(PYTHONS); do \
	$$x -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $$x && exit; \
	done; echo python3)
VENV ?= .venv
BIN = $(VENV)/bin
PYTEST = $(BIN)/python -m pytest -q -n 2 --dist worksteal

.PHONY: demo test test-heavy test-faults test-oldest test-platform test-docs test-slow
.PHONY: test-compilers test-compilers-here test-tpu install-oldest lint check-wheel site pictures bench headline calibrate

demo: $(VENV)/.core
	$(BIN)/python examples/demo.py

# Short tests mostly wait for the compiler. This turns off LLVM's passes, and leaves XLA's own.
UNOPTIMISED = JAX_DISABLE_MOST_OPTIMIZATIONS=1

test: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST)

test-heavy: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST) -m "heavy and not (slow or platform)"

# Inputs that once gave a wrong number.
test-faults: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST) -m "$(MARKS)" @tests/known_faults.txt

test-platform: $(VENV)/.test
	$(UNOPTIMISED) $(PYTEST) -m platform

test-docs: $(VENV)/.test $(VENV)/.docs
	$(UNOPTIMISED) $(PYTEST) -m "not oldest" --doctest-modules jaxmc tests/test_docs.py tests/test_recipes.py

test-slow: $(VENV)/.test $(VENV)/.docs
	$(PYTEST) -m "(slow or heavy or platform) and not (compiler or oldest)"

# The oldest JAX that jaxmc allows has an environment of its own. Flax imports only there.
OLDEST = $(shell grep -oE 'jax(lib)?>=[0-9.]+' pyproject.toml | tr '>' '=')

ON_OLDEST = $(MAKE) VENV=.venv-oldest PYTHON=python3 PINS="$(OLDEST)"

install-oldest:
	$(ON_OLDEST) .venv-oldest/.test .venv-oldest/cuda

test-oldest: install-oldest
	$(UNOPTIMISED) .venv-oldest/bin/python -m pytest -q -n 2 --dist worksteal $(TESTS) \
		-m "oldest or not (slow or heavy or platform or compiler)"

# Left to itself, libtpu asks a cloud's metadata server who it is. So it runs with no network.
OFFLINE = unshare -n env TPU_SKIP_MDS_QUERY=1 TPU_WORKER_HOSTNAMES=localhost TPU_WORKER_ID=0 \
	TPU_ACCELERATOR_TYPE=v5litepod-4 ALLOW_MULTIPLE_LIBTPU_LOAD=1
COMPILED ?= compiler
COMPILE = JAX_PLATFORMS=cpu $(PYTEST) -m "$(COMPILED)"

# These tests do not yet find the step loops in what JAX 0.12's compiler prints.
test-compilers:
	$(ON_OLDEST) test-compilers-here

# Some machines are offered no libtpu at all. A missing version or a broken install still fails.
test-compilers-here: $(VENV)/.test $(VENV)/cuda
	$(UNOPTIMISED) PYTHONPATH=$(VENV)/cuda $(COMPILE) -k a100 tests/platform/test_compilers.py
	@if ! unshare -n true; then \
		echo "NOT RUN: test-tpu, since unshare -n is refused here."; \
	elif ! [ -d $(VENV)/tpu ] && ! $(BIN)/python -m pip index versions libtpu >/dev/null; then \
		echo "NOT RUN: test-tpu, since pip is offered no libtpu here."; \
	else $(MAKE) test-tpu; fi

test-tpu: $(VENV)/.test $(VENV)/tpu
	$(OFFLINE) PYTHONPATH=$(VENV)/tpu $(COMPILE) -k tpu tests/platform/test_compilers.py

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks $(ARGS)

# The README's table, on the device that ACCELERATOR (cuda13 or tpu) brings.
POSTERIORDB ?= $(VENV)/posteriordb
headline: $(VENV)/.bench $(POSTERIORDB)
	$(if $(ACCELERATOR),$(BIN)/python -m pip install -q 'jax[$(ACCELERATOR)]')
	$(BIN)/python -m benchmarks posteriors controls random_walk importance mrf \
		--posteriordb $(POSTERIORDB) $(ARGS)

$(VENV)/posteriordb:
	git clone --depth 1 https://github.com/stan-dev/posteriordb $@

# Any warning fails it, and a broken link is one.
site: $(VENV)/.docs
	$(BIN)/sphinx-build -q -E -W -c docs -d build/doctrees . site
	cp site/README.html site/index.html

# One example needs Flax, and so an older JAX: pass VENV=.venv-oldest after `make install-oldest`.
pictures: $(VENV)/.examples
	cd docs/pictures && $(abspath $(BIN))/python ../run_page.py ../tutorial.md && \
	for example in ../../examples/*.py; do $(abspath $(BIN))/python $$example || exit 1; done

# ARGS picks among the listed problems, and then the generated ones are left out.
calibrate: $(VENV)/.core
	$(BIN)/python -m calibration $(ARGS)
	$(if $(ARGS),,$(BIN)/python -m calibration.generated)
	$(if $(ARGS),,$(BIN)/python -m calibration.gradients)
	$(if $(ARGS),,$(BIN)/python -m calibration.events)
	$(if $(ARGS),,$(BIN)/python -m calibration.integrals)

check-wheel:
	PYTHON=$(PYTHON) .ci/check-install

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e . $(PINS)
	touch $@

# The compilers that match this JAX, in folders of their own so that nothing else loads them.
$(VENV)/cuda $(VENV)/tpu: $(VENV)/.core
	$(BIN)/python -m pip install -q --no-deps --upgrade --target $@ \
		$$($(BIN)/python -m benchmarks.compilers $(@F))
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install -q --no-compile -e '.[$*]' $(PINS)
	touch $@
