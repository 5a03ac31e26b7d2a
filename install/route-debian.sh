# shellcheck shell=bash
# The Debian route, for build-stack: PETSc is compiled against the system's MPI, HDF5 and MUMPS.

python=$stack/bin/python
duration="20 to 25 minutes"

debian_packages=(
  build-essential gfortran cmake ninja-build pkg-config bison flex ca-certificates
  python3 python3-dev python3-venv zlib1g-dev libopenmpi-dev openmpi-bin libopenblas-dev
  libhdf5-openmpi-dev libmumps-ptscotch-dev libscalapack-openmpi-dev libptscotch-dev
)

is_debian() { command -v apt-get >/dev/null && command -v dpkg-query >/dev/null; }

missing_debian_packages() {
  local package
  for package in "${debian_packages[@]}"; do
    dpkg-query -W -f '${Status}' "$package" 2>/dev/null | grep -q 'ok installed' || echo "$package"
  done
}

build_system() {
  "$as_root" apt-get update
  "$as_root" env DEBIAN_FRONTEND=noninteractive \
    apt-get install --yes --no-install-recommends $missing
}

install_system_packages() {
  if ! is_debian; then
    if command -v mpicc >/dev/null && command -v gfortran >/dev/null && [ -n "$(hdf5_package)" ]; then
      return 0
    fi
    say "this is not Debian or Ubuntu. Install these with your package manager, then run again:"
    say "  C, C++ and Fortran compilers, make, cmake, ninja, pkg-config, bison, flex, zlib,"
    say "  Python 3.11 or later with headers and venv, Open MPI, OpenBLAS, parallel HDF5,"
    say "  ScaLAPACK, PT-Scotch and MUMPS, each with its development files."
    return 1
  fi
  missing=$(missing_debian_packages | tr '\n' ' ')
  [ -n "$missing" ] || return 0
  as_root=env
  if [ "$(id -u)" -ne 0 ]; then
    say "apt needs root, so it runs under sudo; nothing else does"
    if ! command -v sudo >/dev/null || ! sudo true; then
      say "sudo is not available. Have an administrator run: apt-get install $missing"
      return 1
    fi
    as_root=sudo
  fi
  rm -f "$stamps/system"
  step system "1 to 3 minutes" "installing system packages with apt"
}

hdf5_package() {
  local name
  for name in hdf5-openmpi hdf5-mpi hdf5; do
    if pkg-config --exists "$name" 2>/dev/null; then echo "$name"; return; fi
  done
}

# libraries NAME... prints, comma-separated, the path of each library that the compiler finds.
# Distributions differ in which exist, so NAME may list alternatives as a/b.
libraries() {
  local choices name path found=()
  for choices in "$@"; do
    for name in ${choices//\// }; do
      path=$(mpicc -print-file-name="lib$name.so")
      if [ -e "$path" ]; then found+=("$(cd "${path%/*}" && pwd)/${path##*/}"); break; fi
    done
  done
  [ "${#found[@]}" -gt 0 ] || { echo "none of these libraries is installed: $*" >&2; return 1; }
  (IFS=,; echo "${found[*]}")
}

header_folder() {
  local folder
  for folder in /usr/include{/scotch,,/MUMPS} "/usr/include/$(gcc -dumpmachine)"{/scotch,} \
      ${MPI_INCLUDE:-} /usr/local/include; do
    if [ -e "$folder/$1" ]; then echo "$folder"; return; fi
  done
  echo "the header $1 is not installed" >&2
  return 1
}

build_venv() {
  python3 -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed")'
  python3 -m venv "$stack"
  # Without patchelf, PETSc fails at the very end of its build.
  pip_install --upgrade pip patchelf "${needed_to_compile[@]}"
}

build_petsc() {
  local hdf5 hdf5_folder scalapack scotch scotch_headers mumps mumps_headers
  hdf5_folder=$(pkg-config --variable=libdir "$(hdf5_package)")
  hdf5=/usr/lib/$(gcc -dumpmachine)/hdf5/openmpi
  [ -d "$hdf5" ] || hdf5=$(dirname "$hdf5_folder")
  scalapack=$(libraries scalapack-openmpi/scalapack)
  scotch=$(libraries ptesmumps ptscotch ptscotcherr scotch)
  scotch_headers=$(header_folder ptscotch.h)
  mumps=$(libraries {d,s,z,c}mumps_ptscotch mumps_common_ptscotch pord_ptscotch 2>/dev/null ||
    libraries {d,s,z,c}mumps mumps_common pord)
  mumps_headers=$(header_folder dmumps_c.h)
  PETSC_CONFIGURE_OPTIONS="--with-fortran-bindings=0 --with-x=0 --with-cudac=0 --with-zlib=1 \
--with-make-np=$cores --with-make-load=100 --COPTFLAGS=-O2 --CXXOPTFLAGS=-O2 --FOPTFLAGS=-O2 \
--with-hdf5-dir=$hdf5 --with-scalapack-lib=[$scalapack] \
--with-ptscotch-include=$scotch_headers --with-ptscotch-lib=[$scotch] \
--with-mumps-include=$mumps_headers --with-mumps-lib=[$mumps]" \
    pip_compile --no-build-isolation petsc
}

# The bindings are thin, so light optimisation costs nothing and saves minutes.
build_petsc4py() { CFLAGS="-O1 -g0" pip_compile --no-build-isolation --no-deps petsc4py; }

build_h5py() {
  CFLAGS="-O1 -g0" CC=mpicc HDF5_MPI=ON HDF5_PKGCONFIG_NAME=$(hdf5_package) \
    pip_compile --no-binary h5py --no-deps h5py
}

build_compilers() { pip_install libsupermesh "${form_compilers[@]}"; }

build_firedrake() {
  CC=mpicc CXX=mpicxx pip_compile --no-build-isolation firedrake
  check_firedrake
}

build_everything() {
  install_system_packages
  step venv "1 minute" "creating the Python environment"
  export PATH=$stack/bin:$PATH
  step petsc "8 to 14 minutes" "compiling PETSc"
  alongside step h5py "3 minutes" "compiling parallel h5py"
  alongside step petsc4py "3 minutes, at the same time" "compiling petsc4py"
  wait_for_all
  step compilers "2 minutes" "installing UFL, FIAT and loopy"
  step firedrake "3 minutes" "compiling Firedrake"
}
