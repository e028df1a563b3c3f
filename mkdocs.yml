site_name: jaxdyn
theme: readthedocs
strict: true
hooks: [docs/site.py]
exclude_docs: site.py
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - models.md
  - particles.md
  - measures.md
  - methods.md
  - long-chains.md
  - precision.md
  - control.md
  - laboratory.md
  - cli.md
  - pulse-files.md
  - cut-count.md
  - mpo.md
  - interop.md
  - Studies: [amplification.md, laws.md, crossover.md]
  - performance.md
  - gpu.md
  - limits.md
  - paper.md
  - api.md
  - reference.md
  - architecture.md
