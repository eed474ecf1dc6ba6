site_name: twt
site_description: A verification and benchmark harness for coupled simulation
use_directory_urls: false # so that the site also opens from a folder
theme:
  name: readthedocs
  highlightjs: false # which would load from a CDN
exclude_docs: |
  *.py
  __pycache__/
  results/
hooks: [docs/hooks.py]
extra_css: [style.css]
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences
nav:
  - index.md
  - Tutorials:
      - two-fmus.md
      - tolerance.md
      - first-system.md
      - verify.md
      - own-operator.md
      - fitting.md
      - delays.md
      - battery.md
  - How to:
      - black-boxes.md
      - fmus.md
      - system-files.md
      - choosing.md
      - failures.md
      - bench.md
      - pytest.md
      - cluster.md
      - learning.md
      - training.md
  - Concepts:
      - concepts.md
      - checks.md
      - glossary.md
  - Reference:
      - api.md
      - command.md
      - systems.md
      - tables.md
      - limits.md
      - performance.md
      - paper.md
  - Development:
      - architecture.md
      - benchmarks.md
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., verify]
          options:
            filters: ["!^_", "^__call__$", "!^(init|step|can_retreat|rtol_for|fixed_point|invert)$"]
            heading_level: 3
            merge_init_into_class: true
            show_bases: false
            show_root_heading: true
            show_source: false
            separate_signature: true
