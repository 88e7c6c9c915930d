# Needs only Python 3.11+ and make: each target sets up .venv first. The live labs need npm too.
PYTHON ?= python3
JOBS ?= 2
PORT ?= 8000
BIN := $(CURDIR)/.venv/bin
INSTALLED := .venv/.installed

export PATH := $(BIN):$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
export MKL_NUM_THREADS := 1

CHAPTERS := $(patsubst notebooks/%.py,%,$(wildcard notebooks/*.py))
BUILD := "$(BIN)/python" book/_ext/build.py --jobs $(JOBS)
PYTEST := "$(BIN)/python" -m pytest -n $(JOBS)

.PHONY: help install book preview serve pdf test test-slow test-site test-browsers test-installs lint bench bench-labs robustness notebook notebooks clean

help: ## list these targets
	@sed -n 's/^\([a-z-]*\):.*## /\1|/p' Makefile | awk -F'|' '{printf "make %-13s %s\n", $$1, $$2}'

install: $(INSTALLED) ## create .venv with mofo and the pinned tools

book: $(INSTALLED) ## run every notebook and build _build/html
	$(BUILD) html

preview: $(INSTALLED) ## the same from the stored outputs, running nothing
	$(BUILD) preview

serve: $(INSTALLED) ## serve _build/html on this machine, as the labs need; PORT=8000
	@test -f _build/html/index.html || $(BUILD) preview
	"$(BIN)/python" -m http.server $(PORT) --bind 127.0.0.1 --directory _build/html

pdf: $(INSTALLED) ## build _build/mofo.pdf (needs XeLaTeX)
	$(BUILD) pdf

test: $(INSTALLED) ## unit tests, doctests, and every notebook against its stored outputs
	$(PYTEST) --dist loadfile --no-loadscope-reorder --nbval --nbval-current-env -m "not slow"

test-slow: $(INSTALLED) ## more reruns of chapters; before a release
	$(PYTEST) -m slow tests

test-site: preview ## check every page in a headless browser (needs Chromium and npm)
	$(PYTEST) --dist loadgroup tests/site

test-browsers: preview ## run the labs in Firefox and in WebKit (see book/contributing.md)
	xvfb-run --auto-servernum "$(BIN)/python" -m pytest tests/browsers

test-installs: preview ## run the student copies, and Binder's files, in new environments
	$(PYTEST) --dist loadfile tests/installs

lint: $(INSTALLED) ## ruff, mypy, and the direction of imports
	"$(BIN)/ruff" check
	"$(BIN)/ruff" format --check
	"$(BIN)/mypy"
	"$(BIN)/lint-imports" --no-cache --no-logo

bench: .venv-bench/.installed ## time mofo against its reference path and its peers
	.venv-bench/bin/python -m tests.benchmarks $(ARGS)

bench-labs: preview ## time Case II in the browser against this machine's Python
	"$(BIN)/python" -m tests.benchmarks.browser

robustness: $(INSTALLED) ## run the default controller on public grids, under many conditions
	"$(BIN)/python" -m tests.robustness --jobs $(JOBS) $(ARGS)

notebook: $(INSTALLED) ## NAME=x: rebuild notebooks/x.ipynb and its outputs from x.py
	$(if $(NAME),,$(error say which, as in: make notebook NAME=controller))
	$(BUILD) refresh $(NAME)

notebooks: $(INSTALLED) ## the same for every chapter
	$(BUILD) refresh $(CHAPTERS)

clean: ## remove what was built, but not the environments
	rm -rf _build build dist .mypy_cache .pytest_cache .ruff_cache

define create_venv
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "mofo needs Python 3.11+: try make PYTHON=python3.11")'
	test -x $(@D)/bin/pip || $(PYTHON) -m venv $(@D)
endef

$(INSTALLED): requirements.txt pyproject.toml
	$(create_venv)
	.venv/bin/python -m pip install --quiet --disable-pip-version-check -r requirements.txt -e .
	touch $@

# The peers bring their own version bounds, so they stay out of the book's environment.
.venv-bench/.installed: pyproject.toml
	$(create_venv)
	.venv-bench/bin/python -m pip install --quiet --disable-pip-version-check -e '.[ipopt,peers,simbench]'
	touch $@
