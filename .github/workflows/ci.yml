name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v4
        with:
          # The tests of compatibility run earlier releases from the history.
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      # Loading an XDP program needs root. Root must also own the clone, or git refuses to read it.
      - run: sudo chown -R root .
      - run: sudo env "PATH=$PATH" .ci/run
