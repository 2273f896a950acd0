site_name: fbsde-lightning
site_dir: out/site
theme:
  name: material
  font: false
  features: [content.code.copy]
nav:
  - Start: index.md
  - Your own equation: your-own-equation.md
  - Recipes: recipes.md
  - Results: results.md
  - Solvers: solvers.md
  - Extending: extending.md
  - Problems: problems.md
  - The smart grid: smart-grid.md
  - Meter files: meter-files.md
  - Configuration: configuration.md
  - Runs: runs.md
  - Benchmarks: benchmarks.md
  - API reference: api.md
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
