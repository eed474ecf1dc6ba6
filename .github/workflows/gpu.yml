# Records the benchmarks on a GPU runner. Commit the artifact's files to benchmarks/results.
name: GPU benchmarks

on:
  workflow_dispatch:
    inputs:
      runner:
        description: The label of a Linux runner with an NVIDIA GPU and a CUDA 13 driver
        default: gpu
        required: true

permissions:
  contents: read

jobs:
  bench:
    runs-on: ${{ inputs.runner }}
    timeout-minutes: 90
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python -m pip install "nox[uv]" && nox -s bench -- --gpu
      - uses: actions/upload-artifact@v7
        with:
          name: results
          path: benchmarks/results
