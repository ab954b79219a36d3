site_name: clsebayes
site_description: Conditional least squares and quasi-likelihood, side by side with PyMC posteriors
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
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
  - Guides:
      - guides/writing-models.md
      - guides/estimators.md
      - guides/starts.md
      - guides/intervals.md
      - guides/which-interval.md
      - guides/conditions.md
      - guides/persistent.md
      - guides/serial-errors.md
      - guides/state-space.md
      - guides/groups.md
      - guides/smooths.md
      - guides/epidemics.md
      - guides/odes.md
      - guides/forecasts.md
      - guides/likelihood.md
      - guides/nuisance.md
      - guides/posteriors.md
      - guides/own-model.md
      - guides/comparing.md
      - guides/choosing-models.md
      - guides/studies.md
      - guides/qpcr.md
  - Reference:
      - reference/models-branching.md
      - reference/models-time-series.md
      - reference/command-line.md
      - reference/input-files.md
      - reference/saved-formats.md
      - reference/glossary.md
      - reference/paper.md
      - api.md
      - architecture.md
  - Evidence:
      - evidence/coverage.md
      - evidence/validation.md
      - evidence/benchmarks.md
