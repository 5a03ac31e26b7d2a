# shellcheck shell=bash
# The conda route, for build-stack: PETSc, MPI, HDF5 and the compilers come ready-made.

prefix=$stack/conda
python=$prefix/bin/python
duration="about 4 minutes"

petsc_release=$(sed -n 's/^petsc==//p' "$here/constraints.txt")
conda_packages=(
  python=3.12 pip "petsc=$petsc_release=real*" openmpi 'hdf5=*=mpi_openmpi*'
  c-compiler cxx-compiler fortran-compiler pkg-config cmake ninja
)
# How the installers say that the packages do not exist, as opposed to a fault of the network.
no_build='Could not solve for environment specs|PackagesNotFoundError|UnsatisfiableError'
no_network='Download error|not loaded|HTTP [0-9]{3}|Could not resolve host'

build_conda() {
  # Half an environment cannot be completed, but its downloads are kept.
  rm -rf "$prefix"
  # The installers list each environment in the home folder, so they get another one. It links to
  # the user's settings, which still give proxies and mirrors, but no channels or places to write.
  local home=$scratch/home name
  rm -rf "$home"
  mkdir -p "$home"
  for name in .condarc .mambarc .netrc .config; do
    [ ! -e "${HOME:-}/$name" ] || ln -s "$HOME/$name" "$home/$name"
  done
  HOME=$home MAMBA_ROOT_PREFIX=$scratch/mamba CONDA_PKGS_DIRS=$scratch/mamba/pkgs \
    CONDA_ENVS_PATH=$scratch/mamba/envs CONDA_NUMBER_CHANNEL_NOTICES=0 \
    "$conda" create --yes --prefix "$prefix" --no-pin --override-channels --channel conda-forge \
    "${conda_packages[@]}"
}

build_requirements() { pip_install "${needed_to_compile[@]}"; }

# The bindings are thin, so optimising them would cost minutes and gain nothing.
build_petsc4py() { CFLAGS="-O0 -g0" pip_compile --no-build-isolation --no-deps petsc4py; }

build_h5py() {
  CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON HDF5_DIR=$prefix \
    pip_compile --no-build-isolation --no-binary h5py --no-deps h5py
}

build_compilers() { pip_install libsupermesh "${form_compilers[@]}"; }

build_extensions() {
  CFLAGS="-O2 -g0" CC=mpicc CXX=mpicxx pip_compile --no-build-isolation --no-deps firedrake
}

build_firedrake() {
  pip_install firedrake
  check_firedrake
}

# A job of its own, because bash would ignore set -e inside a step whose status is tested.
install_conda_packages() {
  alongside step conda "30 seconds" "installing PETSc, MPI, HDF5 and compilers from conda-forge"
  if ! wait_for_all; then
    if grep -Eq "$no_build" "$logs/conda.log" && ! grep -Eq "$no_network" "$logs/conda.log"; then
      exit 3
    fi
    exit 1
  fi
}

build_everything() {
  if [ -z "$conda" ] && [ ! -e "$stamps/conda" ]; then
    say "the conda route needs micromamba, mamba or conda on the PATH"
    return 1
  fi
  install_conda_packages
  # A module's MPI or flags must not reach these compilers.
  unset CC CXX FC CFLAGS CXXFLAGS CPPFLAGS LDFLAGS LD_LIBRARY_PATH CPATH OPAL_PREFIX
  export PATH=$prefix/bin:$PATH PETSC_DIR=$prefix
  use_conda_compilers "$prefix"
  step requirements "20 seconds" "installing NumPy, SciPy and Cython"
  # Firedrake waits for the second and third; h5py, the longest, goes on beside them all.
  step h5py "2 minutes" "compiling parallel h5py" &
  local h5py_job=$!
  alongside step petsc4py "at the same time" "compiling petsc4py"
  alongside step compilers "at the same time" "installing UFL, FIAT and loopy"
  if wait_for_all; then
    alongside step extensions "90 seconds" "compiling Firedrake"
  else
    wait
    return 1
  fi
  jobs_started="$jobs_started $h5py_job"
  wait_for_all
  step firedrake "10 seconds" "installing the rest of Firedrake's packages"
}
