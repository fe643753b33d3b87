site_name: alvi_jax
theme:
  name: readthedocs
nav:
  - index.md
  - gallery.md
  - modelling.md
  - solvers.md
  - solver-table.md
  - statuses.md
  - differentiation.md
  - layers.md
  - batching.md
  - benchmarking.md
  - large-models.md
  - compiling.md
  - training.md
  - games.md
  - all-solutions.md
  - selection.md
  - traffic.md
  - diagnostics.md
  - extending.md
  - benchmarks.md
  - architecture.md
  - contributing.md
  - changelog.md
  - api.md
markdown_extensions:
  - pymdownx.snippets:
      base_path: [docs, .]
      check_paths: true
exclude_docs: |
  results/*.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            show_if_no_docstring: false
            merge_init_into_class: true
            filters: ["!^_"]
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
