# Each target installs what it needs into .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint bench experiments

demo: $(VENV)/has-plot
	$(BIN)/gee-jax solve lorenz --sweep rho=0:21:100000 --global-tol --rtol 1e-6

test: $(VENV)/has-test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/has-lint $(VENV)/has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/has-bench
	for name in accuracy trust speed fixed_step scale; do \
	    $(BIN)/python experiments/benchmarks/$$name.py --write || exit 1; \
	done

experiments: $(VENV)/has-test
	$(BIN)/python -m experiments.paper.run

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
