#!/bin/bash
# The paper's largest run: Example 1 on 67^3 vertices with 66 steps, on 512 ranks.
# From the checkout: sbatch install/paper.slurm columns|schwarz [MORE FLAGS]. See docs/cluster.md.
#SBATCH --job-name=spacetime
#SBATCH --ntasks=512
#SBATCH --mem-per-cpu=2G
#SBATCH --time=01:00:00
# Five minutes before the limit, the ranks stop and keep their iterate for --resume.
#SBATCH --signal=USR1@300
# SLURM would put the log into the checkout, and fail if that is read-only.
#SBATCH --output=/dev/null
set -eo pipefail

work=${SCRATCH:+$SCRATCH/spacetime}
work=${work:-$HOME/spacetime-runs}
mkdir -p "$work"
if [ /dev/stdout -ef /dev/null ]; then exec >>"$work/slurm-$SLURM_JOB_ID.out" 2>&1; fi
prefix=${SPACETIME_PREFIX:?set SPACETIME_PREFIX to the folder that pip installed spacetime into}

case ${1:-} in
  columns) method=() ;;
  schwarz)
    method=(-pc_type python -pc_python_type spacetime.SchwarzPC -schwarz_levels 2
      -schwarz_time_parts 4 -schwarz_coarsen_space 3 -schwarz_coarsen_time 1)
    ;;
  *)
    echo "usage: sbatch install/paper.slurm columns|schwarz [MORE FLAGS]" >&2
    exit 2
    ;;
esac

module load "${FIREDRAKE_MODULE:-firedrake}"
# Some systems put packages in lib64.
version=$(python3 -c "import sys; print('%d.%d' % sys.version_info[:2])")
packages=$(find "$prefix" -maxdepth 4 -type d -path "*/python$version/*-packages" | paste -sd: -)
export PYTHONPATH=$packages${PYTHONPATH:+:$PYTHONPATH}

# Nothing is written into the module, the prefix or the checkout.
export PYTHONDONTWRITEBYTECODE=1 XDG_CACHE_HOME=$work/cache MPLCONFIGDIR=$work/cache/matplotlib
# Kernels suit the processor that compiled them, so each partition has its own.
kernels=$work/kernels/${SLURM_JOB_PARTITION:-default}
export PYOP2_CACHE_DIR=${PYOP2_CACHE_DIR:-$kernels/pyop2}
export FIREDRAKE_TSFC_KERNEL_CACHE_DIR=${FIREDRAKE_TSFC_KERNEL_CACHE_DIR:-$kernels/tsfc}
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 GLIBC_TUNABLES=glibc.malloc.hugetlb=1 LOOPY_NO_CACHE=1

# The signal would end Python while it starts, before spacetime can take it.
srun bash -c 'trap "" USR1; exec python3 "$@"' python3 demos/example1.py \
  --vertices 67 --data-refinement 1 --out "$work/$1" "${method[@]}" "${@:2}"
