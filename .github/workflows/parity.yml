name: Parity with Julia

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  parity:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        generation: ["0.1", "0.2"]
    env:
      PICOGPT_JL: ${{ github.workspace }}/../PicoGPT.jl
      PYMPO_TEST_TRANSPORTS: juliacall subprocess
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - uses: julia-actions/setup-julia@v2
        with:
          version: "1"
      - run: pip install -e ".[test]"
      - run: julia --project=julia -e "using Pkg; Pkg.test()"
      - run: pympo clone-reference "$PICOGPT_JL" --generation ${{ matrix.generation }}
      # This lets juliacall install what it needs; the tests download nothing.
      - run: pympo parity --transport juliacall
      - run: pytest parity_tests tests/bridge
