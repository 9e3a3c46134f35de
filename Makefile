PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet $(PIP_FLAGS) --constraint constraints.txt --editable

.PHONY: install demo test test-slow lint bench reference constraints

install: .venv/.dev

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Each of these installs the extra of its name.
.venv/.dev .venv/.bench: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) ".[$*]"
	touch $@ .venv/.base

.venv/.base: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	touch $@

demo: .venv/.base
	$(BIN)/cropcubes demo

test: install
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# All four run, and any missed target fails the command.
bench: .venv/.bench
	failed=0; for name in kernels speed products scale; do \
		$(BIN)/python benchmarks/$$name.py || failed=1; \
	done; exit $$failed

reference: install
	$(BIN)/python -m pipelines.reference > docs/recipes.md

constraints:
	$(BIN)/python -m pip freeze --exclude-editable | sed 's/+cpu$$//' > constraints.txt
