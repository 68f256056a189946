# Every target installs what it needs into .venv.

export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
export PATH := $(CURDIR)/.venv/bin:$(PATH)

BIN = .venv/bin
INSTALL = $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test test-long lint bench papers

demo: .venv/raster.installed
	$(BIN)/python demos/aquifer.py $(ARGS)

test: .venv/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long and not mpirun"
	$(BIN)/python -m pytest -q -m "not long and mpirun"

test-long: .venv/test.installed
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "long and not mpirun"
	$(BIN)/python -m pytest -q -m "long and mpirun"

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/raster.installed
	-$(INSTALL) ".[binary,bench]"
	$(BIN)/python benchmarks/run.py $(ARGS)

papers: .venv/raster.installed
	$(BIN)/python benchmarks/papers.py $(ARGS)

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[binary,$*]"
	touch $@

$(BIN)/python:
	sh scripts/make_venv.sh
