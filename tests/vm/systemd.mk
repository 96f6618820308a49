MESHES ?= sae babel batman sae-babel sae-batman unboxed

.PHONY: test-systemd bench-images $(MESHES:%=test-systemd-%)

# Needs root, mmdebstrap and what boot.py names. Each mesh has a VM of its own, so -j2 runs two at
# once. The journals are left in build/journals.
test-systemd: $(MESHES:%=test-systemd-%)

bench-images: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python tests/vm/bench_images.py

$(MESHES:%=test-systemd-%): test-systemd-%: bench-images
	rm -rf build/journals/$*
	$(BIN)/python tests/vm/boot.py --radios 4 --counted-clock --aes --timeout 7200 \
		--results build/journals/$* -- env MESH=$* $(BIN)/pytest --exitfirst --capture=no --verbose \
		tests/vm/test_$(if $(filter unboxed,$*),systemd,takeover).py
