name: CI

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  # The tests with every feature, the linters, the loom models and the oldest versions.
  checks:
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - run: rustup update --no-self-update stable
      - run: .ci/run

  # The library's tests with no features, on each platform.
  test:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-24.04, ubuntu-24.04-arm, macos-15, windows-2025]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - run: rustup update --no-self-update stable
      - run: cargo test --locked --no-fail-fast

  # Whatever is on main is released, so the baseline is main before this change.
  semver:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: rustup update --no-self-update stable
      - run: cargo install --locked cargo-semver-checks
      - run: cargo semver-checks --package surgepool --all-features --release-type minor --baseline-rev "$BASELINE"
        env:
          BASELINE: ${{ github.event.pull_request.base.sha || github.event.before }}
