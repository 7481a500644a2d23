# `mkdocs build` writes the manual to site/. It needs the `docs` extra.
site_name: jaxeda
site_description: Estimation of Distribution Algorithms in JAX
strict: true
use_directory_urls: false  # So that the pages can be opened as files.
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
watch: [README.md, jaxeda, kernels]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # Use the reader's own fonts, and fetch none.
  features: [navigation.sections, content.code.copy]
extra_css: [style.css]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: ["docs/hooks.py:Signatures"]
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              warn_missing_types: false
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_attribute_values: false
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - first-hour.md
  - What you came to do:
      - guide.md
      - fitting.md
      - policies.md
      - planning.md
      - costly.md
      - orderings.md
      - pareto.md
      - sweeps.md
      - studies.md
      - accelerators.md
      - extending.md
      - command-line.md
  - Help:
      - algorithms.md
      - errors.md
      - alternatives.md
      - glossary.md
  - Reference:
      - reference.md
      - upgrading.md
      - jaxeda: api/jaxeda.md
      - algorithms: api/algorithms.md
      - extend: api/extend.md
      - models: api/models.md
      - selection: api/selection.md
      - schedules: api/schedules.md
      - problems: api/problems.md
      - sweep: api/sweep.md
      - kernels: api/kernels.md
  - Measurements:
      - performance.md
      - Public suites: suites.md
      - The papers:
          - Overview: papers/README.md
          - papers/selective-repopulation.md
          - papers/variable-screening.md
          - papers/empirical-selection.md
          - papers/global-step-size.md
          - papers/chaos-elitism.md
  - Development:
      - Contributing: contributing.md
      - Architecture: architecture.md
