PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs bench bench-quick peers

demo: .venv/.runtime
	$(BIN)/ocp solve zika --out out/zika

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/python -m docs.site
	$(BIN)/zensical build --clean --strict

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ARGS)

bench-quick: .venv/.runtime
	$(BIN)/python -m benchmarks --quick

# Optional. YAPSS needs an older CasADi, so it has an environment to itself.
peers:
	$(PYTHON) -m venv .venv-yapss && .venv-yapss/bin/python -m pip install -q yapss
	$(PYTHON) -m venv .venv-peers && .venv-peers/bin/python -m pip install -q rockit-meco gekko do-mpc libroadrunner

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ .venv/.runtime
