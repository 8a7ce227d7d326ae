name: tests

on: [push, pull_request]

permissions:
  contents: read

jobs:
  linux:
    runs-on: ubuntu-latest
    strategy:
      matrix:
        python: ["3.11", "3.13"]
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: .ci/run

  # The tests of faults, signals and clusters need Linux. These are the others that a system could break.
  laptops:
    runs-on: ${{ matrix.system }}
    strategy:
      fail-fast: false
      matrix:
        system: [macos-latest, macos-15-intel, windows-latest]
    env:
      PYTHONUTF8: "1"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: python -m pip install ".[plot]" pytest pytest-xdist astropy pint
      - run: >-
          python -m pytest -n auto tests/api/test_inputs.py tests/api/test_awkward_inputs.py tests/api/test_outputs.py
          tests/checkpoints/test_stored_files.py tests/methods/test_auto.py tests/runtime/test_other_systems.py
      - run: distmc demo
