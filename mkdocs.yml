site_name: qbeta-torch
use_directory_urls: false
exclude_docs: |
  *.py
  __pycache__/
hooks: [docs/front_page.py]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions: [pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            filters: ["!^_", "^__init__$", "!^option_(sampler|learner|network|features)$"]
            heading_level: 3
            merge_init_into_class: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Tutorial: tutorial.md
  - Your task: [environments.md, guides.md]
  - Runs: [runs.md, troubleshooting.md, policies.md]
  - The method: [method.md, agent.md, control.md, options.md]
  - The evidence:
      - results.md
      - studies.md
      - domains.md
      - Stored reports: [reports/suite.md, reports/race.md, reports/domains.md, reports/studies.md]
  - Settings: [configuration.md, settings.md]
  - The code: [architecture.md, extending.md, api.md]
