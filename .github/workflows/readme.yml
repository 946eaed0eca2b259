# The README's two commands, as a new user types them. .ci/run has the other checks.
name: README

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: true

jobs:
  readme:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
        # The versions that constraints/ pins.
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints/python${{ matrix.python }}.txt
      - name: A first result
        run: |
          python3 scripts/launch.py ensemble run configs/age_triage.yaml
          test -s results/age_triage/report.html
      - name: The tests
        # With CI set, the tests that need ../shared or Chromium would fail instead of skipping.
        run: |
          unset CI
          python3 scripts/launch.py pytest
