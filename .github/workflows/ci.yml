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
      # Warnings fail this job, and each new Rust brings new ones, so its version is raised by hand.
      - run: rustup toolchain install --no-self-update --profile minimal --component clippy,rustfmt 1.95.0
      - run: rustup default 1.95.0
      - run: .ci/run
      # Clippy links nothing, so it needs no other tools for these.
      - run: |
          for target in x86_64-pc-windows-msvc aarch64-apple-darwin; do
            rustup target add "$target"
            cargo clippy --locked --all-targets --all-features --target "$target" -- -D warnings
          done

  # The library's tests with no features, on each platform and on the newest Rust.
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

  # Whatever is on main is released, so the baseline is main before this change. A break passes
  # only if the changelog records it.
  semver:
    runs-on: ubuntu-24.04
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - run: rustup update --no-self-update stable
      - run: cargo install --locked cargo-semver-checks
      - run: .ci/semver "$BASELINE"
        env:
          BASELINE: ${{ github.event.pull_request.base.sha || github.event.before }}
