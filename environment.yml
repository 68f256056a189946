# conda env create -f environment.yml
name: fvfenicsx
channels:
  - conda-forge
dependencies:
  - python>=3.12
  - fenics-dolfinx=0.11
  - petsc=*=*real*
  - petsc4py
  - mpich
  - numpy>=2
  - numba>=0.60
  - meshio>=5.3
  - h5py
  - matplotlib-base>=3.8
  - pyvista>=0.44
  - rasterio>=1.4
  - pip
  - pip:
      - .
