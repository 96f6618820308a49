.PHONY: test-macsec

test-macsec: $(VENV)/.dev
	$(BIN)/python tests/vm/boot.py --own-clock --timeout 3600 -- \
		$(BIN)/pytest -sv tests/vm/test_keeper_parts.py tests/vm/test_macsec_cable.py tests/vm/test_macsec.py
