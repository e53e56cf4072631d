# For `--software-deployment-method conda` from a checkout. Untested: `make` uses a virtualenv.
channels: [conda-forge]
dependencies:
  - python=3.11
  - pip
  - pip: ["--constraint ../../constraints.txt", "--editable ../.."]
