FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

COPY . /opt/spacetime
# The image has Firedrake, so this only adds Python packages.
ENV SPACETIME_CACHE=/opt/spacetime-cache
RUN /opt/spacetime/run spacetime --version && rm -rf /opt/spacetime-cache/pip

# Any --user can write here, and a volume can keep the compiled kernels and the sites' winds.
RUN mkdir -m 1777 /cache /case
ENV XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib SPACETIME_SITES=/cache/sites \
    PYOP2_CACHE_DIR=/cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/cache/tsfc

WORKDIR /case
ENTRYPOINT ["/opt/spacetime/install/entrypoint"]
