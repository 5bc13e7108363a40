PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

# The tests start hundreds of processes, each of which would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-all benches lint hdl-checks prove synth synth-if-changed leon3 install-check docs figures tables tutorial

run: .venv/.runtime
	$(BIN)/grbnet run --out out

# SIM=icarus, WAVES=1 and GRBNET_RTL=DIR reach the benches through the environment.
test: .venv/.development
	$(PYTEST) -m "not slow" --junitxml build/junit.xml

test-all: test
	$(PYTEST) -m slow --junitxml build/junit-slow.xml

# The tests at full scale need Verilator's speed.
benches: .venv/.development
	$(PYTEST) tests/hdl/test_benches.py $(if $(filter icarus,$(SIM)),,tests/hdl/test_pins.py)

lint: .venv/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

hdl-checks: .venv/.development
	$(BIN)/python -m hdl_tb.checks

# SOURCE=mine.c takes your own trigger.
leon3: .venv/.runtime
	$(BIN)/grbnet leon3 --out build/leon3 $(addprefix --source ,$(SOURCE))

prove: .venv/.synthesis
	$(BIN)/python -m hdl_tb.synthesis.flow prove

synth: .venv/.synthesis
	$(BIN)/python -m hdl_tb.synthesis.flow bitstream

synth-if-changed: .venv/.synthesis
	$(BIN)/python -m hdl_tb.synthesis.flow bitstream-if-changed

install-check: .venv/.development
	$(BIN)/python -m tools.check_install

docs: .venv/.development
	$(BIN)/python -m tools.make_docs
	$(BIN)/python -m hdl_tb.definitions

# This takes hours, and needs an idle machine.
figures: .venv/.synthesis .venv/.development
	$(BIN)/python -m tools.renew

tutorial: .venv/.development
	$(BIN)/python -m tools.make_tutorial

tables: .venv/.development
	$(BIN)/python -m tools.make_tables

.venv/.runtime: pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(PIP) --editable .
	touch $@

.venv/.development: .venv/.runtime
	$(PIP) --editable '.[dev]'
	touch $@

.venv/.synthesis: .venv/.runtime
	$(PIP) --editable '.[synth]'
	touch $@
