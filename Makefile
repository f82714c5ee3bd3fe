PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiled kernels outlive an earlier `pip install .`, and their folder would hide the editable package.
STALE := $(VENV)/lib/python*/site-packages/shard_nipype

.PHONY: demo test lint

demo: $(VENV)/.installed
	rm -rf demo
	$(BIN)/shard simulate demo
	$(BIN)/shard-bids demo/bids demo/out participant
	$(BIN)/shard score demo demo/out
	@echo "Open demo/out/sub-01.html to see the result."

# One worker more than there are cores: the tests on SLURM mostly wait.
test: WORKERS = $(shell $(BIN)/python -c 'from shard_nipype import machine; print(machine.available_cores() + 1)')
test: $(VENV)/.installed-test
	OPENBLAS_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -n $(WORKERS) --maxprocesses 4 --dist loadfile

# mypy and import-linter do not follow setup.cfg's mapping of folders, so they read a built tree.
lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/tree .
	cd build/tree && $(abspath $(BIN))/mypy --config-file ../../pyproject.toml shard_nipype
	cd build/tree && PYTHONPATH=. $(abspath $(BIN))/lint-imports --config ../../pyproject.toml

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	rm -rf $(STALE)
	touch $@

$(VENV)/.installed-test: setup.cfg | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[test]"
	rm -rf $(STALE)
	touch $@ $(VENV)/.installed
