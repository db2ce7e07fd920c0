# One image for the service, the Dask scheduler and the workers, which must all run the same code.
# Build it from the repository's root:  docker build -f docker/Dockerfile -t velflow .
FROM python:3.11-slim-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY velflow velflow
RUN python -m venv /opt/velflow \
    && /opt/velflow/bin/pip install --no-cache-dir --constraint constraints.txt ".[http,notify,s3]"

FROM python:3.11-slim-bookworm
COPY --from=build /opt/velflow /opt/velflow
COPY docker/healthcheck.py /opt/velflow/healthcheck.py
RUN useradd --uid 10001 --user-group --no-create-home velflow \
    && install --directory --owner velflow --group velflow /data /data/jobs
# The caches of compiled kernels and of fonts go under HOME, which any user must be able to write.
# A worker is one thread, and so are the libraries under it.
ENV PATH=/opt/velflow/bin:$PATH \
    HOME=/tmp \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /data
CMD ["velflow", "--help"]
