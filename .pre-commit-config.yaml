# After `pip install pre-commit` and `pre-commit install`, each commit runs the linters of CI.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff, mypy and import-linter
        entry: make lint
        language: system
        files: '\.(py|ipynb|toml)$'
        pass_filenames: false
