# What bare `nox` has no time for, and the newest JAX.
name: Nightly

on:
  schedule:
    - cron: "43 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

jobs:
  session:
    runs-on: ubuntu-latest
    timeout-minutes: 180
    strategy:
      fail-fast: false
      matrix:
        include:
          - { session: slow, python: "3.11" }
          - { session: optimised, python: "3.11" }
          - { session: thorough, python: "3.11" }
          - { session: newest, python: "3.13" }
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: ${{ matrix.python }}
      - run: python -m pip install "nox[uv]" && nox -s ${{ matrix.session }}
