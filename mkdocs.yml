# `make docs` builds this site. It fetches nothing, and works from a server or straight from disk.
site_name: ctrsq
site_description: Risk-sensitive reinforcement learning in continuous time
site_dir: build/site
strict: true
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Gallery: gallery.md
  - Tutorials:
      - own-problem.md
      - jumps-and-costs.md
      - hedging.md
      - prices-tutorial.md
      - retirement.md
  - Guides:
      - risk-measures.md
      - troubleshooting.md
      - own-networks.md
      - evaluating.md
      - backtest.md
      - logs.md
      - scaling.md
      - gymnasium.md
  - Reference:
      - configuration.md
      - runs.md
      - file-formats.md
      - Python:
          - api/training.md
          - api/problems.md
          - api/built-in.md
          - api/risk.md
          - api/data.md
          - api/models.md
          - api/simulation.md
  - Explanation:
      - method.md
      - other-tools.md
      - paper.md
      - benchmarks.md
      - costs.md
      - architecture.md

theme:
  name: material
  font: false  # the default fonts come from Google's servers
  icon:
    logo: material/chart-bell-curve
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    primary: blue grey
    accent: blue
extra_css: [style.css]

markdown_extensions:
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

hooks: [scripts/docs_hooks.py]
plugins:
  - search:
      separator: '[\s\-,:=()`"]+|\.(?!\d)'  # so that "steps" finds env.steps=50
  - offline
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_section_style: list
            docstring_options: {returns_named_value: false}
            line_length: 88
