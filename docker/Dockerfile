# Build from the project's root: docker build -f docker/Dockerfile -t spinline .
FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/spinline
RUN /opt/spinline/bin/pip install --no-cache-dir "/source[cluster]"

FROM python:3.11-slim AS base
COPY --from=build /opt/spinline /opt/spinline
COPY docker/health.py /opt/health.py
RUN useradd --uid 1000 --create-home spinline && install -d -o spinline -m 700 /spool /cache
# The installation is read-only, so compiled kernels and dictionaries go to /cache.
ENV PATH=/opt/spinline/bin:$PATH NUMBA_CACHE_DIR=/cache/numba SPINLINE_CACHE=/cache/spinline
WORKDIR /home/spinline
VOLUME ["/spool", "/cache"]
HEALTHCHECK --interval=30s --timeout=10s --start-period=180s CMD ["python", "/opt/health.py", "9002"]

# OpenRecon runs the image as root, on the scanner's private network, and cannot hold keys.
FROM base AS openrecon
ARG METADATA
RUN test -n "$METADATA" || { echo "Give --build-arg METADATA; see docs/docker.md." >&2; exit 1; }
LABEL com.siemens-healthineers.magneticresonance.openrecon.metadata:1.1.0=$METADATA
EXPOSE 9002
CMD ["spinline", "serve", "--spool", "/spool", "--spool-gb", "20", "--host", "0.0.0.0", "--mrd-port", "9002", "--insecure", "--no-console"]

# The default. Like any spinline server, it listens on loopback until it is told otherwise.
FROM base AS server
USER spinline
EXPOSE 9002 9003 9004
CMD ["spinline", "serve", "--spool", "/spool", "--mrd-port", "9002"]
