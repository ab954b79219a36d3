site_name: clsebayes
site_description: Conditional least squares and quasi-likelihood, side by side with PyMC posteriors
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_options:
              warnings: false
            docstring_section_style: list
            heading_level: 3
            members_order: source
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false
nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Which interval should I use?: which-interval.md
  - Models:
      - writing-models.md
      - models-branching.md
      - models-time-series.md
  - Estimation:
      - estimators.md
      - intervals.md
      - nuisance.md
      - conditions.md
      - forecasts.md
      - likelihood.md
  - Posteriors and comparisons:
      - posteriors.md
      - comparing.md
      - studies.md
      - qpcr.md
  - Reference:
      - command-line.md
      - input-files.md
      - saved-formats.md
      - paper.md
      - validation.md
      - benchmarks.md
      - architecture.md
      - api.md
