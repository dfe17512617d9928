PYTHON ?= python3
BIN := .venv/bin
PACKAGES := simulator emulator training inference reports cli
FILES := $(sort $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*'))
# A strict editable install links each file, so the stamp's name changes with the list of files.
INSTALLED := .venv/installed-$(firstword $(shell echo $(FILES) | cksum))

.PHONY: install demo test lint validate benchmark clean

install: .venv/kernels-current

$(INSTALLED): pyproject.toml constraints.txt
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[dev]' --config-settings editable_mode=strict
	rm -f .venv/installed-*
	touch $@

# Numba's cache does not notice a change in a function inlined from another file.
.venv/kernels-current: $(INSTALLED) $(filter simulator/%,$(FILES))
	find build simulator -name '*.nb[ic]' -delete
	touch $@

demo: install
	$(BIN)/gbflow demo --out out/demo --force

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy $(addprefix -p gbflow.,$(PACKAGES))

test: lint
	$(BIN)/pytest -q

validate: install
	$(BIN)/pytest -m slow -v -s

benchmark: install
	$(BIN)/python benchmarks/simulator.py
	$(BIN)/python benchmarks/aggregate.py
	$(BIN)/python benchmarks/gpu.py
	$(BIN)/python benchmarks/memory.py

clean:
	rm -rf .venv build *.egg-info
