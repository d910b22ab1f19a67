site_name: jspsa
strict: true
theme:
  name: readthedocs
  highlightjs: false
nav:
  - index.md
  - running.md
  - auto.md
  - costly.md
  - recipes.md
  - fitting.md
  - methods.md
  - studies.md
  - simulators.md
  - ask-tell.md
  - checkpoints.md
  - frameworks.md
  - networks.md
  - scaling.md
  - benchmarks.md
  - papers.md
  - extending.md
  - api.md
  - architecture.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            separate_signature: true
            docstring_section_style: list
            filters: ["!^_"]
