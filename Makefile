PYTHON ?= python3
# NautilusTrader, which `make bench` and `make check-fills` run beside our engine, needs Python 3.12 or later.
PEER_PYTHON ?= python3.12
INSTALL_PYTHONS ?= python3.11 python3.13
# --full adds the cases that take minutes and gigabytes.
BENCH_FLAGS ?=
VENV ?= .venv
LOWEST_VENV ?= .venv-lowest
# Many tests wait on sockets and clocks, so three workers suit two cores.
PYTEST_FLAGS ?= -n 3 --dist worksteal
BIN := $(VENV)/bin

# A strict editable install links each file, so adding or removing one calls for another install.
SOURCE_LIST := $(shell find app backtest configs core execution feeds research signals strategies wire -type f \
	-not -path '*/__pycache__/*' | sort | cksum | cut -d ' ' -f 1)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt \
	--config-settings editable_mode=strict -e
RUN := $(VENV)/.run-$(SOURCE_LIST)
DEV := $(VENV)/.dev-$(SOURCE_LIST)

.PHONY: demo demo-live test test-slow lint docs site test-heavy test-vnpy test-lowest test-installs bench check-fills clean

demo: $(RUN)
	$(BIN)/tailedge backtest demo --out results/demo

demo-live: $(RUN)
	$(BIN)/tailedge demo-live

test: $(DEV)
	$(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m 'not slow and not heavy'

test-slow: $(DEV)
	$(BIN)/pytest $(PYTEST_FLAGS) -m 'slow and not heavy'

lint: $(DEV)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/python tools/check_imports.py
	$(BIN)/mypy

docs: $(DEV)
	$(BIN)/python tools/config_reference.py
	$(BIN)/python tools/public_surface.py

site: $(DEV)
	$(BIN)/python tools/manual/build.py
	@echo "Open build/site/index.html"

test-heavy: $(DEV)
	$(BIN)/pytest -m heavy -s --ignore tests/feeds/sources/test_vnpy.py

# vn.py gets an environment of its own, with only what the manual says that the bridge needs.
test-vnpy: $(DEV)
	$(PYTHON) -m venv .venv-vnpy
	.venv-vnpy/bin/python -m pip install --quiet vnpy==4.5.0 lazy-loader msgspec pydantic
	.venv-vnpy/bin/python -m pip install --quiet --no-deps --force-reinstall .
	TAILEDGE_VNPY_PYTHON=$(CURDIR)/.venv-vnpy/bin/python $(BIN)/pytest -m heavy tests/feeds/sources/test_vnpy.py

test-lowest:
	$(PYTHON) -m venv $(LOWEST_VENV)
	$(LOWEST_VENV)/bin/python tools/lowest_versions.py > $(LOWEST_VENV)/lowest.txt
	rm -rf build/lib
	$(LOWEST_VENV)/bin/python -m pip install --quiet -c $(LOWEST_VENV)/lowest.txt '.[dev]'
	$(LOWEST_VENV)/bin/pytest $(PYTEST_FLAGS)

test-installs: $(DEV)
	$(BIN)/python tools/installs.py $(INSTALL_PYTHONS)

bench: $(DEV)
	$(BIN)/python benchmarks/scan.py $(BENCH_FLAGS)
	$(BIN)/python benchmarks/data.py
	$(BIN)/python benchmarks/ticks.py
	$(BIN)/python benchmarks/cache.py
	$(BIN)/python benchmarks/authors_file.py
	$(BIN)/python benchmarks/backtest.py $(BENCH_FLAGS)
	$(if $(BENCH_FLAGS),$(BIN)/python benchmarks/scale.py)
	$(BIN)/python benchmarks/live.py
	$(BIN)/python benchmarks/restart.py
	@$(MAKE) --no-print-directory .venv-peers/.installed
	$(BIN)/python benchmarks/engine.py --peers .venv-peers/bin/python

check-fills: $(DEV) .venv-peers/.installed .venv-hftbacktest/.installed
	$(BIN)/python benchmarks/fills.py --nautilus .venv-peers/bin/python --hftbacktest .venv-hftbacktest/bin/python

clean:
	rm -rf $(VENV) $(LOWEST_VENV) .venv-peers .venv-hftbacktest .venv-vnpy build dist tailedge.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("tailedge needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(RUN): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing tailedge into $(VENV). The first time takes a minute or two."
	$(INSTALL) .
	@rm -f $(VENV)/.run-* && touch $@

$(DEV): pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing tailedge and its development tools into $(VENV)."
	$(INSTALL) '.[dev,docs]'
	@rm -f $(VENV)/.run-* $(VENV)/.dev-* && touch $@ $(RUN)

.venv-peers/.installed: benchmarks/peers/requirements.txt
.venv-hftbacktest/.installed: benchmarks/peers/requirements-hftbacktest.txt
.venv-peers/.installed .venv-hftbacktest/.installed:
	@$(PEER_PYTHON) -m venv $(@D) || \
		{ echo 'The peers need Python 3.12 or later. Name one: make $(MAKECMDGOALS) PEER_PYTHON=python3.13'; exit 1; }
	$(@D)/bin/python -m pip install --quiet -r $<
	@touch $@
