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
      - Tutorial: docs/tutorial.md
      - The guarantee: docs/guarantee.md
  - Your question:
      - Which predictors matter?: docs/choose.md
      - What is a treatment's effect?: docs/examples/treatment.md
      - docs/tasks/missing.md
      - docs/tasks/repeated.md
      - A contrast, a prediction or a curve: docs/questions.md
      - Outliers, a cut point, the best arm: docs/choices.md
      - docs/estimates.md
      - docs/tasks/markers.md
      - docs/clusters.md
      - docs/simulated.md
  - Your data:
      - docs/data.md
      - Responses: docs/families.md
      - Weights, clusters and strata: docs/designs.md
      - docs/examples/pipeline.md
      - docs/examples/panel.md
      - docs/examples/survival.md
      - docs/examples/strata.md
      - docs/examples/cells.md
  - The paper:
      - docs/reproduction.md
      - docs/workflow.md
      - config/README.md
      - results/README.md
  - Look up:
      - docs/api.md
      - docs/reference.md
      - docs/method.md
      - docs/accuracy.md
      - docs/speed.md
  - CHANGELOG.md
  - CONTRIBUTING.md
