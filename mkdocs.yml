site_name: jaxpanel
site_description: Panel estimators for units that share unobserved common factors, on JAX
theme: readthedocs
nav:
  - Which estimator: index.md
  - Preparing data: data.md
  - Estimators:
      - CCE: cce.md
      - SCCE: scce.md
      - Sieve CCE: sieve.md
      - Kernel ridge: kernel-ridge.md
      - Single index: single-index.md
      - Smooth time trends: kss.md
      - Interactive effects: interactive-effects.md
      - Baselines and frontiers: frontiers.md
  - After a fit:
      - Inference: inference.md
      - Diagnostic tests: diagnostics.md
      - Tables: tables.md
      - Plots: plots.md
  - From Stata and R: migration.md
  - JAX:
      - Inside JAX code: jax.md
      - GPUs and scaling: scaling.md
  - Evidence:
      - Replication: replication.md
      - Coverage: coverage.md
      - Speed: speed.md
  - API reference: api.md
  - Architecture: architecture.md
validation:
  anchors: warn
markdown_extensions:
  - admonition
  - toc
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            inherited_members: false
            filters: ["!^_"]
            heading_level: 3
