site_name: hf_watermark
docs_dir: build/pages
site_dir: build/site
exclude_docs: |
  __pycache__/
  src/hf_watermark/templates/
not_in_nav: model_cards/
validation:
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            show_root_heading: true
            show_source: false
            inherited_members: true
            merge_init_into_class: true
            filters: ["!^_"]
            # Types are in the signatures, and a class's docstring holds its constructor's arguments.
            docstring_options: {warn_missing_types: false}
nav:
  - README.md
  - docs/tutorial.md
  - Guides:
      - docs/generation.md
      - docs/deploy.md
      - docs/settings.md
      - docs/audit.md
      - docs/documents.md
      - docs/corpora.md
      - docs/tables.md
      - docs/service.md
      - docs/keys.md
      - docs/migrate.md
  - Explanations: [docs/detection.md, docs/cold.md, docs/assisted.md, docs/comparison.md, docs/theory.md, SECURITY.md]
  - Reference:
      - docs/reference.md
      - docs/modes.md
      - docs/serving.md
      - docs/files.md
      - docs/api.md
      - docs/hub.md
      - docs/transformers.md
      - docs/engines.md
      - docs/format.md
      - docs/results.md
      - docs/glossary.md
  - CHANGELOG.md
  - CONTRIBUTING.md
