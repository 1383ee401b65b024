# Each target makes the environment it needs, in $(VENV).

PYTHON ?= python3
VENV ?= .venv
# GNU Radio imports only in the Python it was built for, beside that Python's own NumPy.
GNURADIO_PYTHON ?= /usr/bin/python3
GNURADIO_VENV ?= .venv-gnuradio

BIN := $(VENV)/bin
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
HAS_GNURADIO := $(GNURADIO_PYTHON) -c "import gnuradio.gr" 2>/dev/null
WITH_GNURADIO := VENV=$(GNURADIO_VENV) PYTHON=$(GNURADIO_PYTHON) VENV_FLAGS=--system-site-packages

.PHONY: help demo test test-gnuradio lint bench bench-plain pictures

help:
	@echo "make demo           design, simulate, estimate and draw"
	@echo "make test           run the tests (ARGS='-k acquire' goes to pytest)"
	@echo "make test-gnuradio  run them in GNU Radio's Python, the blocks' tests included"
	@echo "make lint           check style, format, types and the direction of imports"
	@echo "make bench          measure speed beside the baselines, in GNU Radio's Python if there is one"
	@echo "make bench-plain    the same in $(VENV), without the rows that need GNU Radio"
	@echo "make pictures       draw docs/images again (ARGS='demo pareto' picks some)"

demo: $(VENV)/.installed
	$(BIN)/ddsdr demo

test: $(VENV)/.installed-test
	$(ONE_THREAD) $(BIN)/python -m pytest -n 2 --dist loadfile $(ARGS)
	@$(BIN)/python -c "import gnuradio.gr" 2>/dev/null || \
		echo "GNU Radio is absent from $(VENV), so its tests were skipped; 'make test-gnuradio' runs them."

test-gnuradio:
	@$(HAS_GNURADIO) || \
		{ echo "$(GNURADIO_PYTHON) has no GNU Radio; install it, or set GNURADIO_PYTHON." >&2; exit 1; }
	DDSDR_REQUIRE_GNURADIO=1 $(MAKE) test $(WITH_GNURADIO)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench:
	@if $(HAS_GNURADIO); then $(MAKE) bench-plain $(WITH_GNURADIO); else $(MAKE) bench-plain; fi

bench-plain: $(VENV)/.installed-bench
	$(BIN)/python -m benchmarks $(ARGS)

pictures: $(VENV)/.installed
	PATH="$(abspath $(BIN)):$$PATH" docs/images/remake.sh $(ARGS)

# Not bin/python: a venv that failed for want of Debian's python3-venv leaves that behind.
$(BIN)/pip:
	$(PYTHON) -m venv $(VENV_FLAGS) $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

$(VENV)/.installed-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	@touch $(VENV)/.installed $(if $(filter dev,$*),$(VENV)/.installed-test) $@
