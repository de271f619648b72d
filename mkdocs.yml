site_name: ghlsim
use_directory_urls: false  # so that it opens from disk
hooks: [scripts/site_hooks.py]
extra_css: [site.css]
theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            filters: ["!^_"]
markdown_extensions:
  - admonition
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.escapeall
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /studies/
nav:
  - Overview: index.md
  - Reproduce:
      - reproducing.md
  - Run a study:
      - writing-a-study.md
      - many-factors.md
      - estimates.md
      - solving.md
      - own-code.md
      - for-a-paper.md
      - long-studies.md
      - handing-on.md
      - Options, keys and columns: reference.md
  - Test a model:
      - Tutorial: tutorial.md
      - diagnosing.md
      - testing-a-model.md
      - checking-a-file.md
      - predictions.md
      - Clusters and weights: clusters.md
      - Models for zeros: counts.md
      - bootstrap.md
      - warnings.md
      - choosing-a-test.md
  - Look up:
      - api.md
      - methods.md
      - upgrading.md
      - corrections.md
  - Develop:
      - architecture.md
      - performance.md
