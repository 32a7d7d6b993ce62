PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
NEWEST := $(VENV)/newest
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

# $(call need,COMMAND,PACKAGE) is the package, if the command is missing.
need = $(if $(shell PATH="$$PATH:/usr/sbin:/sbin:$(BIN)" command -v $(1)),,$(2))
TESTBED_PACKAGES = $(call need,ip,iproute2) $(call need,ifconfig,net-tools) \
	$(call need,ethtool,ethtool) $(call need,mnexec,mininet) $(call need,unshare,util-linux)
XDP_PACKAGES = $(call need,clang,clang) $(call need,cc,gcc) \
	$(if $(wildcard /usr/include/bpf/bpf_helpers.h),,libbpf-dev)
TEST_PACKAGES = $(call need,tshark,tshark) $(call need,openssl,openssl) $(XDP_PACKAGES) \
	$(call need,ping,iputils-ping) $(call need,pkg-config,pkg-config) $(call need,c++,g++) \
	$(call need,musl-gcc,musl-tools) \
	$(if $(wildcard /usr/include/rocksdb/c.h),,librocksdb-dev) $(STOCK_CLIENTS)
STOCK_CLIENTS = $(call need,dig,bind9-dnsutils) $(call need,dnsperf,dnsperf) \
	$(call need,curl,curl) $(call need,wrk,wrk)
# These are unpacked in the virtual environment, not installed, so that none starts on this machine.
TEST_SERVERS = $(call need,nsd,nsd) $(call need,nginx,nginx) $(call need,memcached,memcached) \
	$(call need,chronyd,chrony)
BENCH_SERVERS = $(call need,dnsdist,dnsdist) $(call need,haproxy,haproxy) $(call need,nft,nftables)
KERNEL_PACKAGES = $(call need,qemu-system-x86_64,qemu-system-x86) $(call need,cpio,cpio) \
	$(call need,bpftool,bpftool) $(call need,clang-14,clang-14) $(call need,clang-19,clang-19) \
	$(if $(wildcard /usr/share/doc/busybox-static),,busybox-static)
BENCH_PACKAGES = $(if $(wildcard /usr/lib/nginx/modules/ngx_stream_module.so),,libnginx-mod-stream)
LINT_PACKAGES = $(call need,clang-format,clang-format) $(call need,clang-tidy,clang-tidy) \
	$(XDP_PACKAGES)
VENV_PACKAGE = $(shell $(PYTHON) -c 'import ensurepip' 2>/dev/null || echo python3-venv)

define install_packages
	@if [ -n "$(strip $(1))" ]; then \
		echo "Installing system packages: $(strip $(1))"; \
		$(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive \
			apt-get install -y -qq --no-install-recommends $(1) >/dev/null || \
		{ echo "Could not install them. As root, run: apt-get install $(strip $(1))"; exit 1; }; \
	fi
endef

.PHONY: demo test test-ci test-full test-newest compiled bench lint lint-c figures p4src kernels \
	demo-packages test-packages bench-packages lint-packages

demo: demo-packages $(VENV)/base
	$(BIN)/racksched demo --prefer-xdp

# Many tests wait, so two cores can run several at a time. The full ones need a quiet machine.
test: test-packages $(VENV)/dev
	@$(MAKE) --no-print-directory -j 2 test-newest compiled
	$(BIN)/pytest -n 4 --dist worksteal

# Otherwise each of pytest's workers would compile the simulator for itself, and where Python is
# told to keep no bytecode, each of a testbed's processes would compile the source.
compiled: $(VENV)/dev
	$(BIN)/python -m compileall -q racksched client codegen controller server_agent testbed
	$(BIN)/racksched simulate --servers 1 --requests 1000 --json > /dev/null

# The long tests that CI runs after `make test`. Those marked `alone` get the machine to themselves.
test-ci: kernels test-packages $(VENV)/dev
	$(BIN)/pytest -n 2 --dist worksteal -m 'full and ci and not alone'
	$(BIN)/pytest -m 'full and ci and alone'

test-full: kernels test-packages $(VENV)/dev test-newest
	$(BIN)/pytest -n 2 --dist worksteal -m 'not alone'
	$(BIN)/pytest -m alone

# Debian's kernels, which tests/kernels boots in emulated machines. Only Debian 12 offers both, so
# elsewhere this may fail, and those tests are then skipped.
kernels: $(VENV)/dev
	-$(call install_packages,$(KERNEL_PACKAGES))
	-$(BIN)/python -m tests.kernels.fetch

# The rest run on protobuf 3.20, which p4runtime-shell needs.
test-newest: test-packages $(NEWEST)/ready
	$(NEWEST)/bin/pytest -q tests/switches/test_finsy.py tests/switches/test_p4runtime.py \
		tests/unit/test_controller.py tests/unit/test_daemon.py \
		tests/e2e/test_operations.py::test_a_standby_takes_over_with_the_membership_and_is_not_displaced

bench: bench-packages $(VENV)/dev
	$(BIN)/python -m tests.bench $(ONLY)

lint: $(VENV)/dev lint-c
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict -p racksched
	$(BIN)/lint-imports

WARNINGS := -O2 -Wall -Wextra -Werror
NATIVE := -std=c11 -D_GNU_SOURCE -Ibuild/include -Iracksched/native
BPF = -target bpf -mcpu=v3 -I/usr/include/$(shell cc -dumpmachine)

lint-c: lint-packages $(VENV)/dev
	clang-format --dry-run -Werror $$(find racksched tests examples -name '*.[ch]')
	$(BIN)/python -m racksched.native build/include
	cc $(NATIVE) $(WARNINGS) -fsyntax-only racksched/native/*/*.c tests/bench/library_echo.c
	ls racksched/native/*/*.c | xargs -P 2 -I FILE clang-tidy --quiet FILE -- $(NATIVE)
	$(BIN)/racksched generate examples/rack.yaml --target xdp --out build/xdp
	clang $(BPF) $(WARNINGS) -Wno-unused-parameter -fsyntax-only build/xdp/switch.bpf.c

figures: $(VENV)/dev
	$(BIN)/racksched figures --out figures

p4src: $(VENV)/base
	for target in v1model tofino tofino2; do \
		$(BIN)/racksched generate examples/rack.yaml --target $$target --out p4src/$$target; \
	done

demo-packages:
	$(call install_packages,$(TESTBED_PACKAGES) $(if $(SUDO),,$(XDP_PACKAGES)))

test-packages: | $(BIN)/pip
	$(call install_packages,$(TESTBED_PACKAGES) $(TEST_PACKAGES))
	-@tests/support/unpack-servers $(VENV) $(TEST_SERVERS)

bench-packages: test-packages
	$(call install_packages,$(BENCH_PACKAGES))
	@tests/support/unpack-servers $(VENV) $(BENCH_SERVERS)

lint-packages:
	$(call install_packages,$(LINT_PACKAGES))

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "RackSched needs Python 3.11 or later; run make with PYTHON=python3.11"; exit 1; }
	$(call install_packages,$(VENV_PACKAGE))
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: setup.cfg constraints.txt | $(BIN)/pip
	@echo "Installing RackSched and its Python dependencies in $(VENV)"
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e '.[shell]'
	@touch $@

$(VENV)/dev: setup.cfg constraints.txt | $(BIN)/pip
	@echo "Installing RackSched, its extras and its test tools in $(VENV)"
	$(BIN)/pip install -q --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@ $(VENV)/base

# finsy's own bound on protobuf lags behind the newest, on which it works.
$(NEWEST)/ready: setup.cfg | $(BIN)/pip
	@echo "Installing RackSched beside the newest protobuf in $(NEWEST)"
	$(PYTHON) -m venv $(NEWEST)
	$(NEWEST)/bin/pip install -q --disable-pip-version-check -U -e '.[test]' protobuf parsy pyee
	$(NEWEST)/bin/pip install -q --disable-pip-version-check --no-deps finsy==0.30.0
	@touch $@
