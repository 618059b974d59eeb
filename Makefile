PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint requirements.lock --editable

.PHONY: demo test lint lock

# The demo needs no test tools, but it shares an environment that already has them.
demo: $(or $(wildcard .venv/installed),.venv/installed-plain)  ## Flags go in ARGS, as in: make demo ARGS="--homes 50"
	$(BIN)/wattflock demo $(ARGS)

test: .venv/installed  ## Many tests start a command, which is quick only with cached bytecode
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal $(ARGS)

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

lock: .venv/installed  ## After a change of dependencies in pyproject.toml
	$(BIN)/uv pip compile --quiet --universal --python-version 3.11 --extra dev --no-header --no-annotate \
		--output-file requirements.lock pyproject.toml

.venv/installed-plain: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed: pyproject.toml requirements.lock
	$(PYTHON) -m venv .venv
	$(INSTALL) ".[dev]"
	touch $@
