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
  - Marking: [docs/generation.md, docs/cold.md, docs/serving.md, docs/customers.md, docs/audit.md]
  - Detecting: [docs/detection.md, docs/assisted.md, docs/corpora.md, docs/tables.md, docs/transformers.md, docs/engines.md]
  - Operating: [docs/keys.md, docs/hub.md, docs/service.md, SECURITY.md, CHANGELOG.md]
  - Look-up: [docs/reference.md, docs/glossary.md, docs/results.md, docs/theory.md, docs/format.md, CONTRIBUTING.md]
