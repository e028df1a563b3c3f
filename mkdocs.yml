site_name: jaxdyn
strict: true
use_directory_urls: false
hooks: [docs/site.py]
exclude_docs: |
  *.py
  __pycache__/
validation:
  anchors: warn
  omitted_files: warn
# Nothing is fetched from a network: no fonts, and no script for the formulas.
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, navigation.tabs]
  palette:
    primary: indigo
markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_options: {warn_unknown_params: false, warn_missing_types: false, returns_named_value: false, returns_multiple_items: false}
            docstring_section_style: list
            extensions: [dataclasses, docs/docstrings.py]
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Start:
      - Overview: index.md
      - tutorial.md
  - Guides:
      - The three jobs: [control.md, batches.md, gradients.md]
      - Describing a problem: [models.md, spectra.md, particles.md, measures.md]
      - Methods: [methods.md, long-chains.md, precision.md, mpo.md, cut-count.md]
      - Beyond the simulation: [laboratory.md, interop.md, gpu.md]
      - Notebooks:
          - notebooks/literature.md
          - notebooks/long_chains.md
          - notebooks/deep_tails.md
          - notebooks/mpo.md
          - notebooks/cut_count.md
          - notebooks/laws.md
  - Explanations:
      - bounds.md
      - The paper: [paper.md, laws.md, amplification.md, crossover.md]
      - performance.md
      - architecture.md
  - Reference:
      - install.md
      - cli.md
      - pulse-files.md
      - limits.md
      - changelog.md
      - contributing.md
      - Python:
          - api.md
          - reference/jaxdyn.md
          - reference/models.md
          - reference/methods.md
          - reference/families.md
          - reference/objectives.md
          - reference/lightcone.md
          - reference/fermions.md
          - reference/plots.md
          - reference/protocols.md
          - reference/fits.md
          - reference/cutcount.md
          - reference/interop.md
