# The hook uses the tools in .venv, so it checks just what .ci/run does.
repos:
  - repo: local
    hooks:
      - id: lint
        name: ruff and mypy
        entry: .ci/task lint
        language: system
        types: [python]
        pass_filenames: false
