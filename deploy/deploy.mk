ARCH ?= amd64
REVISION ?= 1

.PHONY: deb openwrt test-deploy test-arm

deb openwrt:
	$(PYTHON) deploy/build.py $@ --arch $(ARCH) --revision $(REVISION) \
		$(addprefix --python ,$(ROUTER_PYTHON))

# The check_ files are not part of `make test`, since they need root and Debian packages.

# mmdebstrap prometheus systemd busybox-static shellcheck
test-deploy: $(VENV)/.dev
	shellcheck deploy/debian/p* deploy/openwrt/*.init controller/adoption/*.sh
	$(BIN)/pytest $(patsubst %,tests/deploy/check_%.py,units openwrt monitoring package)

# mmdebstrap qemu-user-static gcc-arm-linux-gnueabihf libc6-dev-armhf-cross
test-arm: $(VENV)/.dev
	$(BIN)/pytest tests/deploy/check_arm.py
