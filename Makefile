PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint

demo: .venv/demo.done
	$(BIN)/python -m experiments.demo

test: .venv/dev.done
	$(BIN)/python -m pytest -q -n auto --dist worksteal

lint: .venv/dev.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit("jsntd needs Python 3.11 or later" * (sys.version_info < (3, 11)) or None)'
	$(PYTHON) -m venv .venv

.venv/%.done: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[$*]"
	touch $@
