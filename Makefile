PYTHON ?= python3
CUDA ?= 13
VENV := .venv
BIN := $(VENV)/bin

.PHONY: demo tools test test-slow lint docs wheel-check image-check benchmark gpu-check

demo: $(VENV)/.base
	$(BIN)/python docs/demo.py demo
	$(BIN)/gpucluster cluster demo/tumours.tsv --items columns --method all --labels demo/subtypes.tsv --out demo/result --force

# One after the other, since they share an environment. After this, lint, docs and wheel-check may run at once.
tools: $(VENV)/.lint $(VENV)/.docs

PYTEST := OPENBLAS_NUM_THREADS=1 OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test $(VENV)/.benchmarks $(VENV)/.test-torch
	$(PYTEST) -m slow

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
	$(BIN)/hadolint docker/*.Dockerfile

# A warning, as of a broken link or an undocumented name, fails the build. The grep checks that attributes keep their underscore.
docs: $(VENV)/.docs
	rm -rf docs/generated build/docs
	$(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs
	grep -q '<strong>labels_</strong>' build/docs/generated/gpucluster.MacrostateClustering.html

wheel-check: $(VENV)/.lint
	PYTHON=$(abspath $(BIN))/python bash .ci/check-wheel

image-check:
	bash docker/check

benchmark: $(VENV)/.benchmarks
	$(BIN)/python benchmarks/speed.py

# This uses $(PYTHON) as it is if that has all that the check needs, or if nothing can be installed.
gpu-check:
	@python=$(PYTHON); \
	if ! $$python benchmarks/gpu_check/missing.py && $(MAKE) $(VENV)/.cuda$(CUDA); then python=$(BIN)/python; fi; \
	PYTHONPATH="$(CURDIR):$(CURDIR)/backends$${PYTHONPATH:+:$$PYTHONPATH}" $$python -m benchmarks.gpu_check $(CHECK)

$(VENV)/.cuda12 $(VENV)/.cuda13: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[$*]" pytest pytest-xdist
	touch $@

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

# One stamp for each extra of pyproject.toml.
$(VENV)/.test $(VENV)/.test-torch $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmarks: $(VENV)/.%: $(VENV)/.base
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
