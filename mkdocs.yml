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
  - Start:
      - first-study.md
      - first-diagnosis.md
  - Run studies:
      - reproducing.md
      - writing-a-study.md
      - estimates.md
      - own-code.md
      - for-a-paper.md
      - long-studies.md
  - Test a model:
      - diagnosing.md
      - other-models.md
      - tests.md
  - Look up:
      - reference.md
      - model-reference.md
      - api.md
      - methods.md
      - evidence.md
  - Upgrade or develop:
      - upgrading.md
      - corrections.md
      - architecture.md
