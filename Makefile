PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test test-slow test-oldest lint

install: .venv/installed-dev

.venv/installed-%: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@

demo: .venv/installed-plot
	$(BIN)/distmc demo

test: install
	$(BIN)/pytest -q

test-slow: install
	$(BIN)/pytest -q -m slow

# Each `name>=version` of the package's own dependencies becomes `name==version`.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/pip install --quiet --editable '.[dev]' \
		$$(sed -nE '/^(dependencies|plot) =/,/]$$/s/.*"([a-z]+)>=([0-9.]+)".*/\1==\2/p' pyproject.toml)
	.venv-oldest/bin/pytest -q

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
