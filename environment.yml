# For systems other than Debian and Ubuntu; see docs/guide/install.md.
#   conda env create -f environment.yml && conda activate parsolve && pip install .
name: parsolve
channels:
  - conda-forge
  - nodefaults
dependencies:
  - python=3.13
  - petsc=*=*real*
  - petsc4py
  - mpi4py
  - openmpi
  - c-compiler
  - numpy
  - scipy
  - matplotlib-base
  - h5py
  - lz4
  - pip
