# shellcheck shell=bash
# What `run` and `build-stack` both need to know about conda.

# Prints the first installer on the PATH. `type -P` looks past conda's shell functions.
find_conda() { type -P micromamba || type -P mamba || type -P conda; }

# drop_from NAME FOLDER removes what lies in FOLDER from the colon-separated variable NAME.
drop_from() {
  local name=$1 folder=$2 entry kept='' rest=${!1:-}
  [ -n "$rest" ] || return 0
  rest=$rest:
  while [ -n "$rest" ]; do
    entry=${rest%%:*} rest=${rest#*:}
    case $entry/ in "$folder"/*) ;; *) kept=${kept:+$kept:}$entry ;; esac
  done
  if [ -n "$kept" ]; then export "$name=$kept"; else unset "$name"; fi
}

# Undoes `conda activate`, whose compilers, flags and libraries would mix with the stack's.
leave_conda_environment() {
  local name folder
  [ -n "${CONDA_PREFIX:-}" ] || return 0
  for name in ${!CONDA_PREFIX*}; do
    folder=${!name%/}
    [ -n "$folder" ] || continue
    for name in PATH PYTHONPATH LD_LIBRARY_PATH DYLD_LIBRARY_PATH LIBRARY_PATH CPATH \
      PKG_CONFIG_PATH OPAL_PREFIX HDF5_DIR HDF5_PLUGIN_PATH PYTHONHOME; do
      drop_from "$name" "$folder"
    done
  done
  unset ${!CONDA_PREFIX*} ${!CONDA_BACKUP_*} ${!CMAKE_*} CONDA_DEFAULT_ENV CONDA_SHLVL \
    CONDA_BUILD_SYSROOT CC CXX CPP FC F77 F90 F95 GCC GXX GFORTRAN AR AS LD NM RANLIB STRIP \
    CFLAGS CXXFLAGS CPPFLAGS FFLAGS FORTRANFLAGS LDFLAGS HOST BUILD host_alias build_alias \
    _CONDA_PYTHON_SYSCONFIGDATA_NAME
}

# use_conda_compilers PREFIX. Under conda's long names PyOP2 would not recognise them, and would
# leave out the flags that a shared library needs.
use_conda_compilers() {
  if [ -e "$1/bin/gcc" ]; then
    export OMPI_CC=gcc OMPI_CXX=g++
  else
    export OMPI_CC=clang OMPI_CXX=clang++
  fi
  export OMPI_FC=gfortran
}
