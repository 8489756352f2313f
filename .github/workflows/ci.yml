name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  check:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          # The last is the default, and `make test-newest` finds the other.
          python-version: |
            3.13
            3.11
      - run: .ci/run
      - uses: actions/upload-artifact@v4
        with:
          name: manual
          path: site
