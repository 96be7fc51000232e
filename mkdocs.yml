site_name: ocp
site_description: Optimal control of epidemic models, checked against Pontryagin's principle
use_directory_urls: false # so that the site also opens from a folder
hooks: [docs/hooks.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: { permalink: true }
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_(?!_getitem__)", "!^(checked_times|columns|control_index|equations|on|parts|run|sampled_points|table)$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - tutorial.md
  - gallery.md
  - State a problem: [constraints.md, interventions.md, policies.md, groups.md, sbml.md]
  - Data: [dates.md, spreadsheets.md, fitting.md]
  - Study the answer: [checking.md, analysis.md, scans.md, uncertainty.md, futures.md, outcomes.md, publishing.md]
  - Papers: [papers/zika.md, papers/sir-immigration.md, papers/avian-influenza.md, papers/zika-host-vector.md]
  - Reference:
      - API: [api.md, api/models.md, api/solving.md, api/checking.md, api/data.md, api/studies.md, api/output.md, api/errors.md]
      - cli.md
      - file-formats.md
      - methods.md
      - benchmarks.md
      - architecture.md
