.PHONY: bench-placement bench-maps

# spopt brings pandas and the GIS libraries, so the benchmark has a venv of its own.
PLACEMENT_VENV := build/placement-venv

# This tree is measured as the release is: installed, with its bytecode.
bench-placement: $(PLACEMENT_VENV)/.installed
	$(MAKE) $(RELEASE_VENV)/.installed
	rm -rf build/lib
	$(PLACEMENT_VENV)/bin/pip install --quiet .
	MESHKEY_RELEASE=$(abspath $(RELEASE_VENV)) \
		$(PLACEMENT_VENV)/bin/python benchmarks/placement.py --out build/bench-placement.json $(CASES)

$(PLACEMENT_VENV)/.installed:
	$(PYTHON) -m venv $(PLACEMENT_VENV)
	$(PLACEMENT_VENV)/bin/pip install --quiet 'spopt>=0.7,<0.8'
	touch $@

bench-maps: $(VENV)/.installed
	$(BIN)/python benchmarks/map_memory.py $(CASES)
