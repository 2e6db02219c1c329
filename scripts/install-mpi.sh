#!/usr/bin/env bash
# Installs the extra `mpi` into a virtual environment: MPICH and mpi4py from PyPI, PETSc and petsc4py
# from source. Each wheel is built once, in about a quarter of an hour in all, and kept in a cache.
# Building needs a C compiler, make, BLAS and LAPACK (Debian: build-essential libopenblas-dev gfortran).
set -euo pipefail

petsc=3.24.6
mpi=("mpich==5.0.2" "mpi4py~=4.1")  # PETSc refuses to start on an older MPICH than it was built on

if [[ $# -ne 1 || ! -x $1/bin/python ]]; then
    echo "usage: bash scripts/install-mpi.sh VENV    (an existing virtual environment, such as .venv)" >&2
    exit 2
fi
venv=$(cd "$1" && pwd)
python=$venv/bin/python
tag=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
cache=${FEM_EPI_PETSC_CACHE:-$HOME/.cache/fem_epi-petsc}/$petsc-py$tag
mkdir -p "$cache/wheels"
cache=$(cd "$cache" && pwd)
unset PETSC_DIR PETSC_ARCH MPICC MPICXX MPIFORT MPIF90  # they would bring in another PETSc or MPI

have() { compgen -G "$cache/wheels/$1-$petsc-*.whl" > /dev/null; }

build() {
    echo "Building $1 $petsc; the log is $cache/$1.log" >&2
    # Without isolation, so that petsc4py uses the PETSc just built instead of building its own.
    if ! python -m pip wheel -v --no-deps --no-build-isolation --no-cache-dir -w "$cache/wheels" \
        "$1==$petsc" > "$cache/$1.log" 2>&1; then
        tail -n 30 "$cache/$1.log" >&2
        echo "$1 did not build. It needs a C compiler, make, BLAS and LAPACK; on Debian:" >&2
        echo "    apt-get install build-essential libopenblas-dev gfortran" >&2
        exit 1
    fi
}

build_missing_wheels() (
    "$python" -m venv "$cache/env"
    export PATH=$cache/env/bin:$PATH  # MPICH's mpicc must come before the system's Open MPI
    python -m pip install -q -U pip setuptools wheel patchelf "cython~=3.3.2" numpy "${mpi[@]}"
    export PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0 --with-x=0 --with-debugging=0 COPTFLAGS=-O2"
    have petsc || build petsc
    python -m pip install -q --no-deps --force-reinstall "$cache/wheels/petsc-$petsc"-*.whl
    export LDFLAGS=-L$cache/env/lib  # or Python's own -L finds the system's libmpi.so before MPICH's
    have petsc4py || CFLAGS="-O1 -g0" build petsc4py  # a thin wrapper, which -O2 only makes slow to compile
)

if command -v flock > /dev/null; then  # two installs at once must not build in the same place
    exec 9> "$cache/lock"
    flock 9
fi
if ! have petsc || ! have petsc4py; then
    build_missing_wheels
fi

"$python" -m pip install -q numpy "${mpi[@]}"
"$python" -m pip install -q --no-deps --force-reinstall "$cache/wheels/petsc-$petsc"-*.whl "$cache/wheels/petsc4py-$petsc"-*.whl
"$venv/bin/mpiexec" -n 2 "$python" -c '
from mpi4py import MPI
from petsc4py import PETSc
assert PETSc.COMM_WORLD.size == MPI.COMM_WORLD.size == 2, "the ranks did not find each other"
' < /dev/null || {
    echo "PETSc does not start. To build it afresh, delete $cache and run this again." >&2
    exit 1
}
echo "Installed. Run a case with: $venv/bin/mpiexec -n 2 $venv/bin/fem-epi run CASE"
