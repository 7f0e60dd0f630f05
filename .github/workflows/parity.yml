# This workflow has never been run. docs/tested.md says what has.
name: Parity with Julia

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

env:
  PYMPO_TEST_TRANSPORTS: juliacall subprocess

# In each job, `pympo parity --transport juliacall` clones PicoGPT.jl and lets juliacall install what
# it needs. The tests download nothing.
jobs:
  # This Python's OpenSSL is older than 3.5, so juliapkg accepts no Julia after 1.11.
  julia-1-11:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        reference: [upstream-0.1, upstream]
    env:
      PICOGPT_JL: ${{ matrix.reference }}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: julia-actions/setup-julia@v2
        with:
          version: "1.11"
      - run: pip install -e ".[test]"
      - run: julia --project=julia -e "using Pkg; Pkg.test()"
      - run: pympo parity --transport juliacall
      - run: python examples/compare_with_julia.py "$PICOGPT_JL"
      - run: pytest parity_tests tests/julia

  # conda-forge's Python can have the OpenSSL that the current Julia needs.
  julia-current:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    defaults:
      run:
        shell: bash -el {0}
    env:
      PICOGPT_JL: upstream
      JULIA_NUM_THREADS: 2
      PYTHON_JULIACALL_THREADS: 2
    steps:
      - uses: actions/checkout@v4
      - uses: mamba-org/setup-micromamba@v2
        with:
          environment-name: pympo
          create-args: --channel conda-forge python=3.12 pip openssl>=3.5
      - uses: julia-actions/setup-julia@v2
        with:
          version: "1"
      - run: pip install -e ".[test]"
      - run: julia --project=julia -e "using Pkg; Pkg.test()"
      - name: Parity through juliacall, on the Julia just installed and no other
        run: |
          set -o pipefail
          pympo parity --transport juliacall --json | tee report.json
          test "$(jq -r .julia report.json)" = "$(julia -e 'print(VERSION)')"
      - run: pytest parity_tests tests/julia

  # The whole suite, with the commands that work in any shell.
  other-systems:
    runs-on: ${{ matrix.system }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        include:
          - { system: windows-latest, python: '.venv\Scripts\python' }
          - { system: macos-latest, python: .venv/bin/python }
    env:
      PICOGPT_JL: upstream
      OMP_NUM_THREADS: 1
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: julia-actions/setup-julia@v2
        with:
          version: "1.11"
      - run: python -m venv .venv
      - run: ${{ matrix.python }} -m pip install -c constraints.txt -e ".[dev]"
      - run: ${{ matrix.python }} -m pympo parity --transport juliacall
      - run: ${{ matrix.python }} -m pytest -n auto
