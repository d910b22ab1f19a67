# Each target makes its own virtual environment. PYTHON picks the interpreter, and VENV the folder.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint docs notebooks notebooks-quick bench bench-all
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

bench-all: bench
	$(BIN)/python benchmarks/hand_written.py
	$(BIN)/python benchmarks/networks.py
	$(BIN)/python benchmarks/probe_worth.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/black_box.py
	$(BIN)/python benchmarks/noisy_auto.py
	$(BIN)/python benchmarks/field_suite.py
	$(BIN)/python benchmarks/small_problems.py
	$(BIN)/python benchmarks/global_search.py
	$(BIN)/python benchmarks/fit_suite.py
	$(BIN)/python benchmarks/fit_errors.py
	$(BIN)/python benchmarks/fit_size.py

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml that is installed.
$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
