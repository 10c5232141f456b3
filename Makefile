PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -n auto --dist loadfile --no-loadscope-reorder
EXTRAS := water,plot,notebooks,test

.PHONY: demo test test-all lint docs notebooks bench bench-gpu wheel-check test-oldest test-newest

demo: $(VENV)/.core
	$(BIN)/probjax run

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-all: $(VENV)/.dev
	$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Some need the folder of GasLib's files: make notebooks GASLIB=FOLDER
notebooks: $(VENV)/.dev
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

# make bench ARGS="--data FOLDER --quick"
bench: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

# make bench-gpu ARGS="--data FOLDER"
bench-gpu: $(VENV)/.benchmarks
	$(BIN)/python -m pip install --quiet "jax[cuda12]"
	$(BIN)/python -m benchmarks --device gpu --dtype both $(ARGS)

# A built wheel and this repository's git URL, each in a clean environment outside the checkout.
wheel-check:
	PYTHON=$(PYTHON) bash .ci/install-check

test-oldest:
	$(MAKE) test VENV=.venv-oldest PINS="jax==0.10.0 equinox==0.13.8 optax==0.2.8"

# The newest JAX needs a newer Python: make test-newest PYTHON=python3.13
test-newest:
	$(MAKE) test VENV=.venv-newest PINS="--upgrade jax equinox optax"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[$(EXTRAS),lint,docs]" $(PINS)
	touch $@

$(VENV)/.benchmarks: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e ".[water,benchmarks]"
	# It asks for NumPy 1, which JAX refuses, and works with NumPy 2.
	$(BIN)/python -m pip install --quiet --no-compile --no-deps "otbenchmark>=0.2"
	touch $@
