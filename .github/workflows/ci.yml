name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  ci:
    name: ${{ matrix.stages }}
    runs-on: ubuntu-latest
    timeout-minutes: 45
    strategy:
      fail-fast: false
      matrix:
        stages: [lint docs notebooks, tests, gpu, package oldest, newest]
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0 # the package stage installs from this clone by its git URL
      - uses: actions/setup-python@v5
        with:
          # The last is the default.
          python-version: |
            3.13
            3.11
      - run: bash .ci/run ${{ matrix.stages }}
