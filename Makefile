PYTHON ?= python3
BIN := .venv/bin

.PHONY: install compiled demo quick test test-slow test-oldest figures lint docs

install: .venv/installed-dev

.venv/installed-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

demo: .venv/installed-plot
	$(BIN)/distmc demo

# One process more than two cores, since the tests of Ray mostly wait.
PARALLEL := -n 3 --dist loadgroup --no-loadscope-reorder

# Many tests start Python afresh, which need not compile the package each time.
compiled: install
	$(BIN)/python -m compileall -q distmc

quick: compiled
	$(BIN)/pytest -q $(PARALLEL) -m 'not slow and not lengthy'

test: compiled
	$(BIN)/pytest -q $(PARALLEL)

test-slow: install
	$(BIN)/pytest -q -m slow

# Each `name>=version` of the package's own dependencies becomes `name==version`.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --editable '.[dev]' \
		$$(sed -nE '/^(dependencies|plot) =/,/]$$/s/.*"([a-z]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/pytest -q $(PARALLEL)

figures: install
	$(BIN)/python benchmarks/figures.py

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: install
	$(BIN)/mkdocs build --strict
