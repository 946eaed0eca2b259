# The hooks go through the launcher, so they use the versions that .ci/run does.
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: python3 scripts/launch.py ruff check --fix --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: ruff-format
        name: ruff format
        entry: python3 scripts/launch.py ruff format --force-exclude
        language: system
        types: [python]
        require_serial: true
      - id: lint-imports
        name: import contracts
        entry: python3 scripts/launch.py lint-imports
        language: system
        files: ^(ensemble/.*\.py|pyproject\.toml)$
        pass_filenames: false
      - id: mypy
        name: mypy
        entry: python3 scripts/launch.py mypy
        language: system
        files: ^((ensemble|scripts)/.*\.py|pyproject\.toml)$
        pass_filenames: false
