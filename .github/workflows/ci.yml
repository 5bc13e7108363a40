name: CI
on: [push, pull_request]
jobs:
  ci:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    env:
      # The reference data are not in the repository, so the tests that need them skip here.
      GRBNET_REQUIRE_REFERENCE_DATA: "0"
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: bash .ci/run
      - uses: actions/upload-artifact@v4
        if: always()
        with:
          name: test-results
          path: |
            build/junit*.xml
            build/benches
