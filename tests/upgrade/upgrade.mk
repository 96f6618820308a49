# The last release, with which routers and controllers of today must work.
RELEASE := 574af03
RELEASE_VENV := build/upgrade/$(RELEASE)

.PHONY: test-upgrade

test-upgrade: $(VENV)/.dev $(RELEASE_VENV)/.installed
	MESHKEY_RELEASE=$(abspath $(RELEASE_VENV))/bin PATH="$$PATH:/usr/sbin" \
		$(BIN)/pytest --exitfirst -v tests/upgrade/check_upgrade.py

$(RELEASE_VENV)/.installed: | $(VENV)/.installed
	@git cat-file -e $(RELEASE) || { echo "This needs the whole git history: git fetch --unshallow" >&2; exit 1; }
	$(BIN)/python -m venv --clear $(RELEASE_VENV)
	git archive --prefix=meshkey/ --output=$(RELEASE_VENV)/source.tar.gz $(RELEASE)
	$(RELEASE_VENV)/bin/pip install --quiet $(RELEASE_VENV)/source.tar.gz
	touch $@
