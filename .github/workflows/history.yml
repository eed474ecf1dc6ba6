# Publishes the stored benchmark results on GitHub Pages. It runs no benchmark.
name: Performance history

on:
  push:
    branches: [main]
    paths: ["benchmarks/results/**", asv.conf.json]
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: pages

jobs:
  build:
    runs-on: ubuntu-latest
    timeout-minutes: 10
    steps:
      - uses: actions/checkout@v7
        with:
          fetch-depth: 0 # asv orders the results by the commits' history
          persist-credentials: false
      - uses: actions/setup-python@v7
        with:
          python-version: "3.11"
      - run: python -m pip install "nox[uv]" && nox -s history
      - uses: actions/upload-pages-artifact@v5
        with:
          path: .asv/html

  publish:
    needs: build
    runs-on: ubuntu-latest
    timeout-minutes: 10
    permissions:
      id-token: write
      pages: write
    environment:
      name: github-pages
      url: ${{ steps.deploy.outputs.page_url }}
    steps:
      - id: deploy
        uses: actions/deploy-pages@v5
