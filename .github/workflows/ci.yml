name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  ci:
    name: Python ${{ matrix.python }} ${{ matrix.target }}
    strategy:
      fail-fast: false
      matrix:
        include:
          - python: "3.11"
          - python: "3.12"
          - python: "3.13"
          - python: "3.11"
            target: test-lowest
    runs-on: ubuntu-latest
    timeout-minutes: 45
    # .ci/run is written for Debian. Ubuntu's apt has Chromium only as a snap.
    container:
      image: python:${{ matrix.python }}-bookworm
      # Tests kill processes, which an init must then reap. Chromium needs more than 64 MB of shared memory.
      options: --init --shm-size=1g
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - run: .ci/run ${{ matrix.target }}
