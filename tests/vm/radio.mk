.PHONY: test-radio

APPARMOR := $(abspath $(VENV))/apparmor

test-radio: $(VENV)/.dev $(APPARMOR)
	$(BIN)/python tests/vm/boot.py --own-clock --timeout 3600 -- env APPARMOR=$(APPARMOR) \
		$(BIN)/pytest -sv tests/vm/test_stations.py tests/vm/test_sae*.py tests/vm/test_apparmor.py

# Unpacked and not installed, so that it confines nothing on this machine.
$(APPARMOR):
	rm -rf $@.new && mkdir $@.new
	cd $@.new && apt-get download apparmor && dpkg-deb -x apparmor_*.deb .
	mv $@.new $@
