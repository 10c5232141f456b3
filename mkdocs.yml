site_name: probjax
site_description: Probabilistic constrained optimisation on gas and water networks, in JAX

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]

nav:
  - Start: index.md
  - Without Python:
      - command-line.md
      - studies.md
      - water-studies.md
      - gas-day.md
      - verified.md
      - files.md
      - water-files.md
  - In Python:
      - estimators.md
      - optimisation.md
      - gas.md
      - gases.md
      - compressors.md
      - water.md
      - plots.md
      - api.md
  - Background:
      - paper.md
      - performance.md
      - faq.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            heading_level: 3
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_source: false
            show_root_toc_entry: false
