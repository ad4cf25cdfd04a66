# Every target sets up what it needs in .venv. Only Python 3.10 or later must be there already.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow validate lint wheel lowest paper bench convergence clean

run: .venv/installed
	$(BIN)/mbda run configs/ortho_helium.toml --resume

test: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m 'slow and not validation'

validate: .venv/installed-dev
	$(BIN)/pytest -m validation -v

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

wheel: .venv/installed-dev
	bash .ci/check-install $(BIN)/python

lowest: .venv/installed-dev
	bash .ci/check-lowest $(BIN)/python

paper: .venv/installed
	$(BIN)/python -m benchmarks.paper

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.scaling
	$(BIN)/python -m benchmarks.guided
	$(BIN)/python -m benchmarks.trial
	$(BIN)/python -m benchmarks.surface
	$(BIN)/python -m benchmarks.release
	$(BIN)/python -m benchmarks.images
	$(BIN)/python -m benchmarks.properties
	$(BIN)/mpiexec -n 2 $(BIN)/python -m benchmarks.ranks

convergence: .venv/installed
	$(BIN)/python -m benchmarks.time_step
	$(BIN)/python -m benchmarks.population
	$(BIN)/python -m benchmarks.signs
	$(BIN)/python -m benchmarks.fermions

clean:
	rm -rf .venv build dist

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable .
	touch $@

# pip would compile the libraries' own tests too, and on one core.
.venv/installed-dev: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	$(BIN)/python -m compileall -qq -j 0 -x /tests/ .venv/lib mbda
	touch .venv/installed $@
