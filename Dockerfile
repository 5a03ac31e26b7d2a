FROM firedrakeproject/firedrake-vanilla-default:2026.10.0

COPY . /opt/spacetime
# The image has Firedrake, so this only adds the plotting and test tools.
ENV SPACETIME_CACHE=/opt/spacetime-cache
RUN /opt/spacetime/run spacetime --version

WORKDIR /case
ENTRYPOINT ["/opt/spacetime/run"]
CMD ["spacetime", "--help"]
