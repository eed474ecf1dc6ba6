# Checks twt on FMUs that OpenModelica exports, against FMPy and libcosim.
name: Real exporters

on:
  schedule:
    - cron: "17 4 * * 1"
  pull_request:
    paths: ["twt/fmi/**", "interop/**"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  interop:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v7
        with:
          persist-credentials: false
      - uses: mamba-org/setup-micromamba@v3
        with:
          environment-name: openmodelica
          create-args: -c conda-forge omcompiler python=3.11 pip
      - run: python -m pip install "nox[uv]" && nox -s interop
        shell: bash -el {0}
