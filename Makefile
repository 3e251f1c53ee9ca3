# Every target does the set-up that it needs, in $(VENV), and skips it the next time.
# `make help` lists the targets.

PYTHON ?= python3
VENV ?= .venv
# Requirements that every installation into $(VENV) must respect, such as PINS='numpy==1.26.*'.
PINS ?=
# More arguments for pytest, the benchmarks or the fuzzer, such as ARGS='-k chain'.
ARGS ?=
# The module that builds kwant, if $(VENV) has none.
GET_KWANT ?= kwant_bgf install-kwant
# The interpreters of `make test-matrix`.
PYTHON311 ?= python3.11
PYTHON313 ?= python3.13

PY := $(abspath $(VENV))/bin/python
# For tools that start others by name: cython-lint runs pycodestyle, and notebooks run `python`.
IN_VENV := PATH="$(abspath $(VENV))/bin:$$PATH"
PIP := "$(PY)" -m pip install --quiet --disable-pip-version-check $(foreach pin,$(PINS),'$(pin)')
# Holds an empty file for each finished step of the set-up.
DONE := $(VENV)/.done
READY := $(DONE)/package $(DONE)/kwant

KERNEL := $(shell find kwant_bgf -name '*.pyx' -o -name '*.px[di]' -o -name '*.h')
NEVER_BUILT := $(if $(shell find kwant_bgf -name '*.so'),,always)

# $(call listed,SECTION,KEY): a list of requirements from setup.cfg, one on each line.
listed = "$(PY)" -c 'import configparser; c = configparser.ConfigParser(); \
	c.read("setup.cfg"); print(c["$(1)"]["$(2)"])'

# $(call copy_to,FOLDER): a copy of the sources, without anything built from them.
copy_to = mkdir -p $(1) && (cd $(1) && rm -rf $(SOURCES)) && \
	tar -cf - --exclude='*.so' --exclude='*.c' --exclude='*.cpp' --exclude=__pycache__ --exclude=_build \
	$(SOURCES) | tar -xf - -C $(1)
SOURCES := $(wildcard kwant_bgf tests tutorials benchmarks docs .ci Makefile LICENSE MANIFEST.in \
	CHANGELOG.md CITATION.cff README.md pyproject.toml setup.cfg setup.py)

.PHONY: help demo test lint docs bench fuzz fuzz-leads fuzz-sweeps fuzz-systems sanitize
.PHONY: test-planted test-matrix wheel install-check clean always
.NOTPARALLEL:

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-14s %s\n", $$1, $$2}' Makefile

demo: $(READY) $(DONE)/extra-plot ## Sweep a device's conductance in one call, beside kwant's loop
	"$(PY)" -m kwant_bgf demo

test: $(READY) $(DONE)/extra-test ## Run the tests, on all the cores
	"$(PY)" -m pytest -n logical $(ARGS)

test-planted: $(READY) $(DONE)/extra-test ## Show that an error of 3e-9 in any result fails a test
	"$(PY)" -m tests.planted

lint: $(DONE)/requirements $(DONE)/extra-lint $(DONE)/extra-plot ## Run ruff, mypy and cython-lint
	"$(PY)" -m ruff check .
	"$(PY)" -m mypy
	$(IN_VENV) cython-lint $(filter-out %.h,$(KERNEL))

docs: $(READY) $(DONE)/extra-docs ## Build the manual in docs/_build/html
	$(IN_VENV) "$(PY)" -m sphinx -W --keep-going -b html docs docs/_build/html

bench: $(READY) $(DONE)/extra-bench ## Time us beside kwant, sisl and decimation
	"$(PY)" benchmarks/run.py $(ARGS)

fuzz: fuzz-leads fuzz-sweeps fuzz-systems ## Run the three fuzzers

fuzz-leads: $(READY) $(DONE)/extra-test ## Check difficult random leads, their depths, slabs and bulk
	"$(PY)" -m tests.fuzz $(ARGS)

fuzz-sweeps: $(READY) $(DONE)/extra-test ## Check sweeps of cells of 16 to 64 orbitals
	"$(PY)" -m tests.fuzz_sweeps $(ARGS)

fuzz-systems: $(READY) $(DONE)/extra-test ## Check whole systems in kwant's solvers
	"$(PY)" -m tests.fuzz_systems $(ARGS)

# Python itself is not instrumented, so the sanitizer must be loaded first, and the C++ library
# with it. Python frees little at exit, so a leak report would be noise. pytest must leave the
# error stream alone, or the report would die with the process.
sanitize: $(DONE)/kwant $(DONE)/extra-test ## Test the kernels with bounds checks and AddressSanitizer
	rm -rf build/sanitize
	$(call copy_to,build/sanitize)
	cd build/sanitize && KWANT_BGF_SANITIZE=1 "$(PY)" setup.py --quiet build_ext --inplace
	@grep -rq --include='*.so' __asan_init build/sanitize/kwant_bgf || \
		{ echo "The kernel was built without AddressSanitizer." >&2; exit 1; }
	cd build/sanitize && \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		ASAN_OPTIONS=detect_leaks=0 PYTHONMALLOC=malloc \
		"$(PY)" -m pytest -n logical --capture=sys tests/fla tests/schur tests/lead tests/device $(ARGS)

# $(call test_in,NAME,INTERPRETER,PINS). Each has its own copy, since the kernel is built in place.
test_in = $(call copy_to,build/matrix/$(1)) && \
	$(MAKE) -C build/matrix/$(1) test VENV=.venv PYTHON="$(2)" PINS='$(3)'

test-matrix: ## Test on Python 3.11 and 3.13, the portable kernels, NumPy 1.26 and kwant 1.4.4
	$(call test_in,python3.11,$(PYTHON311),)
	$(MAKE) -C build/matrix/python3.11 test VENV=.venv PYTHON="$(PYTHON311)" ARGS=--portable
	$(call test_in,python3.13,$(PYTHON313),)
	$(call test_in,numpy1.26,$(PYTHON311),numpy==1.26.* scipy==1.11.*)
	$(call test_in,kwant1.4,$(PYTHON311),numpy==1.26.* scipy==1.11.*) GET_KWANT=tests.old_kwant

# On Linux, auditwheel names the oldest system that the wheel runs on, so that pip can check it.
wheel: $(DONE)/extra-wheel ## Build in dist/ the sdist, and a wheel that installs with no compiler
	rm -rf dist
	"$(PY)" -m build --outdir dist
	if [ "$$(uname)" = Linux ]; then \
		$(IN_VENV) auditwheel repair --wheel-dir dist dist/*.whl && rm dist/*-linux_*.whl; fi

install-check: $(DONE)/environment ## Install from a wheel, the sdist and git, and run the demo
	.ci/install-check "$(PY)"

clean: ## Remove what was built, but keep the environment
	rm -rf build dist docs/_build docs/jupyter_execute docs/tutorials *.egg-info "$(DONE)/package"
	rm -rf .hypothesis .mypy_cache .pytest_cache .ruff_cache
	find kwant_bgf \( -name '*.so' -o -name '*.c' -o -name '*.cpp' \) -delete
	find $(SOURCES) -name __pycache__ -prune -exec rm -rf {} +

# The steps of the set-up.

$(DONE)/environment:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' || { echo \
		"kwant_bgf needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12" >&2; \
		exit 1; }
	@"$(PYTHON)" kwant_bgf/_commands/toolchain.py
	@"$(PY)" -m pip --version >/dev/null 2>&1 || "$(PYTHON)" -m venv "$(VENV)"
	@mkdir -p "$(DONE)" && touch "$@"

$(DONE)/requirements: $(DONE)/environment setup.cfg pyproject.toml
	@echo "Installing the requirements into $(VENV)"
	@$(call listed,options,install_requires) > "$@.txt"
	@"$(PY)" -c 'import tomllib; f = open("pyproject.toml", "rb"); \
		print(*tomllib.load(f)["build-system"]["requires"], sep="\n")' >> "$@.txt"
	@$(PIP) --requirement "$@.txt"
	@touch "$@"

$(DONE)/extra-%: $(DONE)/requirements
	@echo "Installing the '$*' extra into $(VENV)"
	@$(call listed,options.extras_require,$*) > "$@.txt"
	@$(PIP) --requirement "$@.txt"
	@touch "$@"

$(DONE)/package: $(DONE)/requirements setup.py $(KERNEL) $(NEVER_BUILT)
	@echo "Compiling kwant_bgf"
	@"$(PY)" kwant_bgf/_commands/toolchain.py
	@$(PIP) --no-build-isolation --editable .
	@"$(PY)" -m compileall -q kwant_bgf
	@touch "$@"

$(DONE)/kwant: $(DONE)/requirements | $(DONE)/package
	@"$(PY)" -m $(GET_KWANT)
	@touch "$@"
