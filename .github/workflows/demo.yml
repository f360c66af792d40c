name: Demo

on:
  push:
    branches: [main]
  schedule:
    - cron: "0 4 * * 1"  # weekly, to notice when a new release of a dependency breaks a fresh install

permissions:
  contents: read

jobs:
  demo:
    runs-on: ubuntu-latest
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make demo
      - run: .ci/install
      - uses: actions/upload-artifact@v4
        with:
          name: kappa
          path: |
            demo-output/kappa.*
            demo-output/report.html
