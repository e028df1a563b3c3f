PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BUILD = pyproject.toml setup.py $(wildcard jaxdyn/kernel/*)

.PHONY: demo test test-slow test-gpu-form test-oldest test-newest lint docs site gpu-check notebooks bench studies wheel

demo: $(VENV)/.has-core
	$(BIN)/jaxdyn optimize configs/optimize.toml --out results/demo --overwrite

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: $(VENV)/.has-test
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

# The tests of values, gradients, ties and floors, with all that a GPU runs forced on the CPU.
test-gpu-form: $(VENV)/.has-test
	JAXDYN_KERNEL=gpu $(BIN)/pytest -q -n 2 --dist worksteal -k "not kernel and not second_svd" \
		tests/dynamics tests/spectra tests/precision

# Each has an environment of its own. The newest JAX needs a recent PYTHON.
test-oldest:
	$(MAKE) test VENV=.venv-oldest ALSO="jax==0.10.0 jaxlib==0.10.0"

test-newest:
	$(MAKE) test VENV=.venv-newest ALSO="--upgrade jax jaxlib"

lint: $(VENV)/.has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxdyn

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

# It needs no GPU, but Linux: CUDA's compiler goes into an environment of its own.
gpu-check:
	$(MAKE) .venv-gpu/.has-compiler VENV=.venv-gpu
	.venv-gpu/bin/python -m benchmarks.gpu

notebooks: $(VENV)/.has-docs
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/jupyter nbconvert --to notebook --execute \
		--output-dir build/notebooks notebooks/*.ipynb

# The site with the outputs of the notebooks, which `make docs` alone does not wait for.
site: notebooks
	$(MAKE) docs

# For this machine's Linux. The hosted workflow builds those of all platforms, with cibuildwheel.
wheel: $(VENV)/.has-wheel
	rm -rf build/wheel
	JAXDYN_REQUIRE_KERNEL=1 $(BIN)/python -m build --outdir build/wheel
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/auditwheel repair --wheel-dir dist build/wheel/*.whl

# Choose tables with, say, make bench TABLES="speed precision".
bench: $(VENV)/.has-bench $(if $(filter long_range,$(or $(TABLES),long_range)),.venv-emu/.has-emu-mps)
	$(BIN)/python -m benchmarks $(TABLES)

# emu-mps brings PyTorch and its own Pulser, so it has an environment of its own.
.venv-emu/.has-emu-mps: | $(BIN)/uv
	$(PYTHON) -m venv .venv-emu
	$(BIN)/uv pip install -q -p .venv-emu emu-mps || .venv-emu/bin/python -m pip install -q emu-mps
	touch $@

studies: $(VENV)/.has-core
	for name in laws compression crossover amplification; do \
		$(BIN)/jaxdyn reproduce $$name --out results/$$name --resume || exit; \
	done

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q uv

# uv is quicker, and pip knows the index and certificate settings that uv does not read.
$(VENV)/.has-%: $(BUILD) | $(BIN)/uv
	$(BIN)/uv pip install -q -p $(VENV) --compile-bytecode --reinstall-package jaxdyn -e "$(TARGET)" $(ALSO) \
		|| $(BIN)/python -m pip install -q -e "$(TARGET)" $(ALSO)
	touch $@ $(VENV)/.has-core

TARGET = .$(if $(filter core,$*),,[$*])
