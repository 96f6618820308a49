# This tree is measured as the release is: installed, with its bytecode and with nothing else.
BENCH_VENV := build/bench-venv
BENCH := PATH="$$PATH:/usr/sbin" PYTHONPATH=benchmarks $(BENCH_VENV)/bin/python

.PHONY: bench bench-daemon bench-scale bench-install

bench: bench-placement bench-daemon

# PARTS picks some of: exchange storm day air reshare endurance census
bench-daemon: bench-install
	$(MAKE) $(RELEASE_VENV)/.installed
	MESHKEY_RELEASE=$(abspath $(RELEASE_VENV)) $(BENCH) -m daemon $(PARTS)

ROUTERS ?= 1000 10000
bench-scale: bench-install
	$(BENCH) -m daemon.scale $(ROUTERS)

bench-install:
	test -d $(BENCH_VENV) || $(PYTHON) -m venv $(BENCH_VENV)
	rm -rf build/lib
	$(BENCH_VENV)/bin/pip install --quiet .
