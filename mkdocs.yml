site_name: fbsde-lightning
site_dir: out/site
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
extra_css: [style.css]
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
nav:
  - Start: index.md
  - Tutorials:
      - Your own equation: your-own-equation.md
      - A coupled equation with jumps: coupled_equation.md
      - A callable note: callable_note.md
      - A demand-response study: demand_response.md
      - What a battery earns in a day: battery_trading.md
      - Selling a position: optimal_execution.md
  - How-to guides:
      - Payments and decisions on dates: events.md
      - Stochastic control: control.md
      - Recipes for your own equation: recipes.md
      - Greeks and the whole function: sensitivities.md
      - Trades that are already live: live-trades.md
      - Sweeps, books and calibration: sweeps.md
      - The smart grid: smart-grid.md
      - Batteries and swing contracts: battery.md
      - Meter and price files: meter-files.md
      - Runs, checkpoints and clusters: runs.md
      - Your own solver, network or report: extending.md
  - Reference:
      - Reading a result: results.md
      - Warnings and notes: warnings.md
      - The Problem class: contract.md
      - Shipped problems: problems.md
      - Solvers: solvers.md
      - Configuration: configuration.md
      - Python API: api.md
  - Method:
      - How it works: method.md
      - Benchmarks: benchmarks.md
      - Beside the paper: paper.md
  - Project:
      - Changelog: changelog.md
      - Development: development.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members: false
            members_order: source
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options: {warnings: false}
