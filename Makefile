PYTHON ?= python3
BIN := .venv/bin

.PHONY: client demo test test-slow test-oldest-redis bench

demo: .venv/.runtime
	$(BIN)/bff demo $(ARGS)

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest --numprocesses 4 --dist worksteal $(ARGS)

test-slow: .venv/.frameworks
	$(BIN)/pytest tests/slow $(ARGS)

# The store's tests, on the lowest redis-py that pyproject.toml allows.
OLDEST_REDIS = $(shell sed -n 's/.*"redis>=\([0-9.]*\).*/\1/p' pyproject.toml)
test-oldest-redis: .venv/.test
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --no-deps --upgrade \
		--target .venv/redis-$(OLDEST_REDIS) 'redis==$(OLDEST_REDIS)'
	PYTHONPATH=.venv/redis-$(OLDEST_REDIS) $(BIN)/pytest tests/store -k 'not sqlite and not memory' $(ARGS)

# Formats and checks static/client, then builds static/bff.js and the type files from it.
client: tools/client/node_modules/.package-lock.json
	cd tools/client && npm run --silent format && npm run --silent lint && npm run --silent build

tools/client/node_modules/.package-lock.json: tools/client/package-lock.json
	cd tools/client && npm ci --include=dev --no-audit --no-fund

bench: .venv/.runtime
	$(BIN)/python -m bench $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.13")'
	$(PYTHON) -m venv .venv

.venv/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test]'
	@touch $@ .venv/.runtime

.venv/.frameworks: .venv/.test
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[test,frameworks]'
	@touch $@
