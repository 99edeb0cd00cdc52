# Zensical's settings for `make site`. tools/manual/build.py first gathers the pages in `docs_dir`, under the paths
# that they have in the repository.
site_name: tailedge
docs_dir: build/manual
site_dir: build/site
extra_css: [tools/manual/style.css]
extra:
  # build.py writes this. Without a script of such a name, the offline plugin takes one from a CDN.
  polyfills: [assets/javascripts/iframe-worker.js]

nav:
  - Home: README.md
  - Getting started: docs/start.md
  - Bring your data:
      - docs/data.md
      - docs/markets.md
  - Test a market:
      - docs/method.md
      - docs/error-rates.md
      - docs/results.md
  - Backtest:
      - docs/backtest.md
      - docs/strategies.md
      - docs/verdict.md
  - Run live:
      - docs/live.md
      - docs/protocol.md
      - docs/operations.md
  - Look up:
      - docs/config.md
      - docs/python.md
      - docs/benchmarks.md
  - API reference:
      - api/tailedge.md
      - api/tailedge.backtest.md
      - api/tailedge.errors.md
      - api/tailedge.feeds.md
      - api/tailedge.research.md
      - api/tailedge.signals.md
      - api/tailedge.strategies.md
  - Project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - docs/architecture.md

theme:
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight, toc.follow]
  palette:
    - {media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey}
    - {media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey}

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # GitHub's anchors, so that one link works in both places.
      slugify: !!python/object/apply:pymdownx.slugs.slugify {kwds: {case: lower}}

plugins:
  - search:
      separator: '[\s\-.,:=()\[\]"`/]+'
  - offline
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warn_missing_types: false}
            extensions: [tools/manual/docstrings.py]
            inherited_members: true
            filters: ["!^_", "!^model_"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true
            signature_crossrefs: true
            unwrap_annotated: true
            line_length: 80
