FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

COPY . /opt/spacetime
# The image has Firedrake, so this only adds Python packages.
ENV SPACETIME_CACHE=/opt/spacetime-cache
RUN /opt/spacetime/run spacetime --version

# Any --user can write here, and a volume can keep the compiled kernels.
RUN mkdir -m 1777 /cache
ENV XDG_CACHE_HOME=/cache MPLCONFIGDIR=/cache/matplotlib \
    PYOP2_CACHE_DIR=/cache/pyop2 FIREDRAKE_TSFC_KERNEL_CACHE_DIR=/cache/tsfc

WORKDIR /case
ENTRYPOINT ["/opt/spacetime/run"]
CMD ["spacetime", "--help"]
