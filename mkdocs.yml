site_name: ocp
site_description: Optimal control of epidemic models, checked against Pontryagin's principle
use_directory_urls: false # so that the site also opens from a folder
docs_dir: build/manual # written by docs/site.py

theme:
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
  - Start: [tutorial.md, study.md, gallery.md]
  - State a problem: [constraints.md, interventions.md, policies.md, groups.md, dates.md, sbml.md]
  - For a paper: [analysis.md, checking.md, scans.md, publishing.md]
  - For a decision: [spreadsheets.md, fitting.md, uncertainty.md, futures.md, outcomes.md]
  - Papers: [papers/zika.md, papers/sir-immigration.md, papers/avian-influenza.md, papers/zika-host-vector.md]
  - Reference:
      - API: [api.md, api/models.md, api/solving.md, api/checking.md, api/data.md, api/studies.md, api/output.md, api/errors.md]
      - cli.md
      - file-formats.md
      - methods.md
      - benchmarks.md
      - architecture.md
