# python3 scripts/launch.py mkdocs serve
site_name: ensemble
strict: true
hooks: [scripts/manual/site_hooks.py]
plugins:
  - search: {separator: '[\s\-,:;()\[\]"/]+'}
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.integrate]
extra_css: [site.css]
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.arithmatex: {generic: true, inline_syntax: [dollar], block_syntax: [dollar]}
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

nav:
  - Contents: index.md
  - Guides:
      - guides/sweep.md
      - guides/scenarios.md
      - guides/own-model.md
      - guides/sensitivity.md
      - guides/fit.md
      - guides/fit-with-chance.md
      - guides/decision.md
      - guides/cluster.md
      - guides/notebook.md
      - guides/checking.md
  - Models:
      - gallery.md
      - The SEIR family: models/seir.md
      - age_triage: models/age_triage.md
      - seir_testing: models/seir_testing.md
      - incubation_queue: models/incubation_queue.md
      - delphi: models/delphi.md
  - Inputs:
      - study-files.md
      - distributions.md
      - populations.md
      - model-files.md
      - series.md
      - data-files.md
  - Analyses:
      - scenarios.md
      - explore.md
      - sensitivity.md
      - decisions.md
      - fitting.md
      - particle-filter.md
      - pooling.md
      - backtests.md
  - Running:
      - commands.md
      - python.md
      - API: api.md
      - results.md
      - clusters.md
      - gpus.md
  - Trust:
      - self-check.md
      - accuracy.md
      - validation.md
      - performance.md
      - limits.md
      - architecture.md
