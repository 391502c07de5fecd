site_name: lrnr_jax
site_description: Low rank neural representations of waves and shocks
strict: true

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

hooks: [docs/public_names.py]
exclude_docs: |
  /*.py
  __pycache__/

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: [docs], check_paths: true}

extra_javascript:
  - https://cdn.jsdelivr.net/npm/mathjax@3/es5/tex-mml-chtml.js

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [docs/fenced_doctests.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - Tutorial:
      - tutorial.md
      - gallery.md
  - How-to guides:
      - formats.md
      - output.md
      - verdict.md
      - correction.md
      - uncertainty.md
      - gauges.md
      - forecast.md
      - fastlrnr.md
      - export.md
      - reduction.md
      - own-loop.md
      - scaling.md
      - tuning.md
  - Reference:
      - command.md
      - api.md
      - reference.md
      - method.md
      - geometry.md
      - paper.md
      - theory.md
      - problems.md
  - Results:
      - results.md
      - benchmarks.md
      - speed.md
