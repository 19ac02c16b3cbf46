# Needs Python 3.11 or later, make and a C++17 compiler. Everything else goes into .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt
KERNELS := CMakeLists.txt $(wildcard cpu_kernels/*/* gpu_kernels/*)
# CuPy for the driver's CUDA version, where there is a driver.
CUDA := $(shell nvidia-smi 2>/dev/null | sed -nE 's/.*CUDA Version: (1[23]).*/cuda\1/p')

.PHONY: demo serve test lint bench clean

demo: .venv/has-base
	$(BIN)/tomoserve demo

serve: .venv/has-sr
	$(BIN)/tomoserve serve $(ARGS)

test: .venv/has-dev
	sh tests/system-packages.sh
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf .venv build dist

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-base: pyproject.toml constraints.txt $(KERNELS) | $(BIN)/python
	@echo "Installing the dependencies and compiling the kernels. This takes a few minutes, once."
	$(PIP) --editable ".$(if $(CUDA),[$(CUDA)])"
	touch $@

# An extra's packages alone, so that the kernels are not compiled again.
EXTRA = $(BIN)/python -c 'import sys, tomllib; \
	extras = tomllib.load(open("pyproject.toml", "rb"))["project"]["optional-dependencies"]; \
	print(*(line for name in sys.argv[1:] for line in extras[name]), sep="\n")'
extras_sr := sr
extras_bench := sr bench
extras_dev := sr dev

.venv/has-sr .venv/has-dev .venv/has-bench: .venv/has-%: .venv/has-base
	$(EXTRA) $(extras_$*) $(if $(CUDA),| grep -v -e cupy -e nvrtc) > $@.txt
	$(PIP) --requirement $@.txt
	touch $@
