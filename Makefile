# Each target makes its own virtual environment. PYTHON picks the interpreter, and VENV the folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks notebooks-quick bench bench-all gpu-counts gpu-times
.PRECIOUS: $(VENV)/.%

demo: $(VENV)/.plot
	$(BIN)/python -m jspsa

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --dist loadgroup

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Runs the notebooks at full size, and stores their outputs in them.
notebooks: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute --inplace notebooks/*.ipynb

notebooks-quick: $(VENV)/.notebooks
	PATH="$(abspath $(BIN)):$$PATH" JSPSA_QUICK=1 jupyter execute notebooks/*.ipynb

bench: $(VENV)/.bench
	$(BIN)/python benchmarks/peers.py

# Every script. Those that store the peers' figures go first.
SCRIPTS = $(filter-out benchmarks/gpu_program.py,$(shell grep -l __main__ benchmarks/*.py))
PEERS = $(wildcard benchmarks/*_peers.py)
SIMOPT = benchmarks/simopt_suite.py

bench-all: $(VENV)/.bench $(VENV)-simopt/.ready gpu-counts
	for script in $(PEERS) $(filter-out $(PEERS) $(SIMOPT),$(SCRIPTS)); do $(BIN)/python $$script || exit; done
	$(VENV)-simopt/bin/python $(SIMOPT)

# XLA's compiler for a GPU runs without one.
gpu-counts: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cpu $(VENV)-gpu/bin/python benchmarks/gpu_program.py

gpu-times: $(VENV)-gpu/.ready
	JAX_PLATFORMS=cuda $(VENV)-gpu/bin/python benchmarks/gpu_program.py times

$(VENV)-gpu/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . "jax[cuda13]>=0.12"
	touch $@

# SimOpt pins NumPy, so it has an environment of its own.
$(VENV)-simopt/.ready: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --editable . simoptlib==1.2.4
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
