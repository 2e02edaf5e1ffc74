site_name: sbi_rui
strict: true
use_directory_urls: false # so that the links work without a server. The search needs one.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  font: false
  features: [navigation.sections, content.code.copy]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            show_if_no_docstring: true
            show_bases: false
            show_overloads: false
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            docstring_options:
              warn_missing_types: false
nav:
  - index.md
  - Learn: [install.md, method.md, tutorial.md, simulators.md, regression.md, examples.md, limits.md]
  - Do: [fit.md, questions.md, mixtures.md, own-models.md, sets.md, coverage.md, proposals.md]
  - Look up: [reference.md, command.md, models.md, choosing.md, files.md, saving.md]
  - Inside: [builder.md, departures.md, architecture.md]
  - Evidence:
      - evidence/coverage.md
      - evidence/simulators.md
      - evidence/sets.md
      - evidence/paper.md
      - evidence/speed.md
