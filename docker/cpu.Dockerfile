# From the checkout: docker build -f docker/cpu.Dockerfile -t gpucluster:cpu .

FROM python:3.12.8-slim-bookworm AS wheel
COPY pyproject.toml README.md LICENSE /source/
COPY gpucluster /source/gpucluster
COPY backends /source/backends
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

FROM python:3.12.8-slim-bookworm
COPY --from=wheel /wheels /wheels
# The version is that of the wheel just built.
# hadolint ignore=DL3013
RUN wheel="$(echo /wheels/*.whl)" && pip install --no-cache-dir "${wheel}[dask,formats]"
# Any --user can write here. Mount a volume on it to keep compiled kernels between runs.
RUN install -d -m 1777 /cache /data
ENV HOME=/cache NUMBA_CACHE_DIR=/cache/numba MPLCONFIGDIR=/cache/matplotlib
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["gpucluster"]
CMD ["--help"]
