site_name: twt
theme: readthedocs
nav:
  - index.md
  - black-boxes.md
  - fmus.md
  - tables.md
  - learning.md
  - battery.md
  - verify.md
  - concepts.md
  - checks.md
  - training.md
  - paper.md
  - performance.md
  - api.md
  - architecture.md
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
