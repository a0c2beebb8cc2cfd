site_name: prodfn
strict: true
# The built manual opens from a folder, and takes no font or script from the network.
use_directory_urls: false
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.prune, navigation.tabs, toc.integrate]
extra_css: [manual.css]
exclude_docs: hooks/
validation:
  omitted_files: warn
  anchors: warn
hooks:
  - docs/hooks/running.py
  - docs/hooks/mathematics.py
  - docs/hooks/reference.py
  - docs/hooks/citations.py
  - docs/hooks/thresholds.py
markdown_extensions:
  - tables
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_options: {warnings: false}
            docstring_section_style: list
            extensions: [docs/hooks/parameters.py]
            heading_level: 1
            inherited_members: true
            separate_signature: true
            line_length: 90
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false
# docs/hooks/reference.py adds the reference.
nav:
  - Start:
      - Overview: index.md
      - install.md
      - choosing.md
      - stata-and-r.md
      - upgrading.md
  - Tutorials:
      - Production functions: tutorials/production-functions.md
      - From accounts to markups: tutorials/accounts-to-markups.md
      - The effect of exporting: tutorials/exporting.md
      - Bounds and posteriors: tutorials/learning-by-doing.md
      - Equilibria: tutorials/equilibria.md
      - Simulated moments: tutorials/simulated-moments.md
      - Entry games: tutorials/entry-games.md
      - From a panel to a policy: tutorials/rd-policy.md
  - Methods:
      - notation.md
      - Estimators:
          - proxy.md
          - technologies.md
          - assumptions.md
          - dynamic-panel.md
          - experience.md
          - bayes.md
          - quantiles.md
      - Industry dynamics:
          - games.md
          - discrete-games.md
          - industries.md
          - structural.md
          - panel-to-policy.md
      - bibliography.md
  - In practice:
      - accounts.md
      - panels.md
      - trust.md
      - results.md
      - analysis.md
      - measures.md
      - bootstrap.md
      - simulation.md
      - extending.md
      - parallel.md
      - benchmarks.md
      - code.md
