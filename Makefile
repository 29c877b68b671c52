PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.ready

.PHONY: demo test test-slow test-cluster lint docs bench certify ship install

demo: $(READY)
	$(BIN)/jpobench run quick --out results/quick
	$(BIN)/jpobench report results/quick

test: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(READY)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow

test-cluster: $(READY)
	JPOBENCH_TEST_CLUSTER=1 $(BIN)/pytest -v tests/cluster

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(READY)
	$(BIN)/sphinx-build -q -W --keep-going -E -b html -d build/doctrees docs build/docs
	$(BIN)/sphinx-build -q -W -b doctest -d build/doctrees docs build/doctest

bench: $(READY)
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/scale.py

certify: $(READY)
	$(BIN)/python -m tools.certify

ship: $(READY)
	$(BIN)/python -m tools.ship $(FROM)

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or newer is needed: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet -c constraints.txt -e '.[dev]'
	touch $@
