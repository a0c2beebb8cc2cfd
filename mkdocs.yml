site_name: prodfn
strict: true
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - tables
  - toc:
      toc_depth: 3
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
nav:
  - Which method: index.md
  - paper.md
  - trust.md
  - Panels: panels.md
  - Estimators:
      - proxy.md
      - technologies.md
      - dynamic-panel.md
      - results.md
      - analysis.md
      - experience.md
      - bayes.md
      - quantiles.md
  - Industry dynamics:
      - games.md
      - discrete-games.md
      - industries.md
      - structural.md
      - panel-to-policy.md
  - In practice:
      - stata-and-r.md
      - simulation.md
      - extending.md
      - parallel.md
      - benchmarks.md
  - reference.md
  - code.md
