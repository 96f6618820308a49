.PHONY: bench-views

# Needs chromium and chromium-driver.
bench-views: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python benchmarks/views.py
