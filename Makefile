# Each target installs what it needs into .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV := $(VENV)-gpu
GPU_BIN := $(GPU_VENV)/bin
ARM := $(VENV)-arm
HAS_GPU := nvidia-smi --list-gpus 2> /dev/null | grep --quiet '^GPU'
PARALLEL := -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-long test-gpu test-arm gpu-counts lint docs manual bench combinations experiments

demo: $(VENV)/has-plot
	$(BIN)/gee-jax solve lorenz --sweep rho=0:21:100000 --global-tol --rtol 1e-6

test: $(VENV)/has-test
	$(BIN)/python -m pytest $(PARALLEL) -m "not long"

test-long: $(VENV)/has-test
	$(BIN)/python -m pytest $(PARALLEL) -m long

test-arm: $(ARM)/python
	ARM_PYTHON=$(ARM)/python $(BIN)/python -m pytest -q tests/backends/on_arm

# It compiles for GPUs that need not be there. If one is, all tests then run on it.
# GPU_OPTIONS=--every-gpu compiles even the largest programs for every GPU.
test-gpu: $(GPU_VENV)/has-compiler
	JAX_PLATFORMS=cpu $(GPU_BIN)/python -m pytest $(PARALLEL) --optimised -o faulthandler_timeout=600 \
	    -o faulthandler_exit_on_timeout=true $(GPU_OPTIONS) tests/backends/compiled_for_gpu
	if $(HAS_GPU); then \
	    $(GPU_BIN)/pip install --quiet --editable ".[cuda13]" && \
	    JAX_PLATFORMS=cuda,cpu XLA_PYTHON_CLIENT_PREALLOCATE=false \
	        $(GPU_BIN)/python -m pytest $(PARALLEL) --optimised; \
	fi

# Diffrax's checks would be host callbacks, which cannot be compiled without a device.
gpu-counts: $(GPU_VENV)/has-compiler
	$(GPU_BIN)/pip install --quiet diffrax
	JAX_PLATFORMS=cpu EQX_ON_ERROR=nan $(GPU_BIN)/python -m experiments.gpu.table
	JAX_PLATFORMS=cpu EQX_ON_ERROR=nan $(GPU_BIN)/python experiments/benchmarks/compile_times.py \
	    --card A100 --write

lint: $(VENV)/has-lint $(VENV)/has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-docs
	$(BIN)/mkdocs build --strict

# Rewrites the outputs, the pictures and the reference that the pages hold.
manual: $(VENV)/has-test
	$(BIN)/python -m experiments.manual.run

bench: $(VENV)/has-bench
	for peer in heyoka libroadrunner scikit-sundae; do \
	    $(BIN)/pip install --quiet --only-binary :all: $$peer || \
	    echo "$$peer has no wheel for this Python, so the benchmarks run without it."; \
	done
	if $(HAS_GPU); then \
	    $(BIN)/pip install --quiet --editable ".[cuda13]"; \
	fi
	for name in accuracy trust speed global_speed stiff_accuracy stiff_speed networks grids dosing \
	        high_order default_method tuning xla_speed small_sweeps compile_times fixed_step scale published; do \
	    $(BIN)/python experiments/benchmarks/$$name.py --write || exit 1; \
	done

combinations: $(VENV)/has-test
	$(BIN)/python -m experiments.combinations.run

experiments: $(VENV)/has-test
	$(BIN)/python -m experiments.paper.run
	$(BIN)/python -m experiments.scipy_tests

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@

$(ARM)/python: tests/backends/on_arm/install.sh $(VENV)/has-test
	$< $(ARM) $(BIN)/python

# The plugin must be of JAX's own version.
$(GPU_VENV)/has-compiler: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_BIN)/pip install --quiet --editable ".[test]"
	$(GPU_BIN)/pip install --quiet "nvidia-cuda-nvcc==13.*" \
	    "jax-cuda13-plugin==$$($(GPU_BIN)/python -c 'import jaxlib; print(jaxlib.__version__)')"
	touch $@
