PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)

# $(call need,COMMAND,PACKAGE) is the package, if the command is missing.
need = $(if $(shell PATH="$$PATH:/usr/sbin:/sbin" command -v $(1)),,$(2))
TESTBED_PACKAGES = $(call need,ip,iproute2) $(call need,ifconfig,net-tools) \
	$(call need,ethtool,ethtool) $(call need,mnexec,mininet) $(call need,unshare,util-linux)
TEST_PACKAGES = $(call need,tshark,tshark) $(call need,openssl,openssl)
VENV_PACKAGE = $(shell $(PYTHON) -c 'import ensurepip' 2>/dev/null || echo python3-venv)

define install_packages
	@if [ -n "$(strip $(1))" ]; then \
		echo "Installing system packages: $(strip $(1))"; \
		$(SUDO) apt-get update -qq && $(SUDO) env DEBIAN_FRONTEND=noninteractive \
			apt-get install -y -qq --no-install-recommends $(1) >/dev/null || \
		{ echo "Could not install them. As root, run: apt-get install $(strip $(1))"; exit 1; }; \
	fi
endef

.PHONY: demo test test-full bench lint figures p4src testbed-packages test-packages

demo: testbed-packages $(VENV)/base
	$(BIN)/racksched demo

# These tests mostly wait, so two cores can run three at a time. The full ones need a quiet machine.
test: test-packages $(VENV)/dev
	$(BIN)/pytest -n 3 --dist worksteal

test-full: test-packages $(VENV)/dev
	$(BIN)/pytest -m ''

bench: testbed-packages $(VENV)/dev
	$(BIN)/python -m tests.bench $(ONLY)

lint: $(VENV)/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict -p racksched
	$(BIN)/lint-imports

figures: $(VENV)/dev
	$(BIN)/racksched figures --out figures

p4src: $(VENV)/base
	for target in v1model tofino tofino2; do \
		$(BIN)/racksched generate examples/rack.yaml --target $$target --out p4src/$$target; \
	done

testbed-packages:
	$(call install_packages,$(TESTBED_PACKAGES))

test-packages:
	$(call install_packages,$(TESTBED_PACKAGES) $(TEST_PACKAGES))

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
