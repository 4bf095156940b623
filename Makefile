PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --disable-pip-version-check
# The development tools are pinned, so that a new release of one cannot break the tests.
PINNED := --constraint constraints.txt

.PHONY: demo test test-slow test-oldest-redis test-newest-python coverage format client constraints bench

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
	$(BIN)/python $(INSTALL) --no-deps --upgrade \
		--target .venv/redis-$(OLDEST_REDIS) 'redis==$(OLDEST_REDIS)'
	PYTHONPATH=.venv/redis-$(OLDEST_REDIS) $(BIN)/pytest tests/store -k 'not sqlite and not memory' $(ARGS)

# The package's tests on another Python, as in `make test-newest-python NEWEST_PYTHON=python3.15`.
# Those of the browser client and of the deployment files do not depend on its version.
NEWEST_PYTHON ?= python3.15
test-newest-python:
	$(NEWEST_PYTHON) -m venv .venv/newest
	.venv/newest/bin/python $(INSTALL) $(PINNED) --editable '.[test]'
	.venv/newest/bin/pytest --numprocesses 4 --dist worksteal --ignore tests/browser --ignore tests/deploy $(ARGS)

# Lines that run only in a server's own process are not counted.
coverage: .venv/.test
	$(BIN)/pytest --numprocesses 4 --dist worksteal --cov bff --cov-report term-missing:skip-covered $(ARGS)

format: .venv/.test
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

# Pins the newest versions that pyproject.toml allows. Run it with Python 3.11, the oldest.
constraints:
	$(PYTHON) -m venv --clear .venv/pins
	.venv/pins/bin/python $(INSTALL) '.[test,frameworks]'
	echo '# The versions that the tests run with. `make constraints` writes this file.' > constraints.txt
	.venv/pins/bin/python -m pip freeze --exclude sign-gateway >> constraints.txt
	rm -r .venv/pins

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
	$(BIN)/python $(INSTALL) --editable .
	@touch $@

.venv/.test: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) $(PINNED) --editable '.[test]'
	@touch $@ .venv/.runtime

.venv/.frameworks: .venv/.test
	$(BIN)/python $(INSTALL) $(PINNED) --editable '.[test,frameworks]'
	@touch $@
