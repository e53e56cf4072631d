site_name: flowcarve
strict: true
use_directory_urls: false # so that the built site opens from disk
hooks: [tools/site_files.py]
theme: {name: readthedocs, highlightjs: false}
extra_css: [docs/site.css]
validation: {anchors: warn, unrecognized_links: warn, omitted_files: warn}
not_in_nav: results/published/

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            docstring_section_style: list

nav:
  - README.md
  - Start:
      - docs/idea.md
      - The guarantee: docs/guarantee.md
  - Tasks:
      - docs/tasks/predictors.md
      - docs/tasks/treatment.md
      - docs/tasks/survival.md
      - docs/tasks/missing.md
      - docs/tasks/repeated.md
      - docs/tasks/survey.md
      - docs/tasks/wide.md
      - docs/tasks/best.md
      - docs/tasks/markers.md
      - docs/tasks/simulated.md
      - docs/tasks/paper.md
  - Look up:
      - docs/reference.md
      - docs/command.md
      - docs/data.md
      - docs/formulas.md
      - docs/families.md
      - Weights, clusters and strata: docs/designs.md
      - docs/selectors.md
      - Outliers and other choices: docs/choices.md
      - docs/options.md
      - docs/results.md
      - docs/questions.md
      - docs/estimates.md
      - docs/clusters.md
      - docs/limits.md
  - Methods and measurements:
      - docs/method.md
      - docs/accuracy.md
      - docs/speed.md
  - The paper:
      - docs/reproduction.md
      - docs/workflow.md
      - config/README.md
      - results/README.md
      - docs/cells.md
  - CHANGELOG.md
  - CONTRIBUTING.md
