# From the checkout: docker build -f docker/cuda.Dockerfile -t gpucluster:cuda .
# CuPy's wheels bring the CUDA libraries, so the base needs none; the host gives the driver.
FROM python:3.12.8-slim-bookworm AS wheel
COPY pyproject.toml README.md LICENSE /source/
COPY gpucluster /source/gpucluster
COPY backends /source/backends
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels /source

FROM python:3.12.8-slim-bookworm
# 13 needs driver 580 or later; 12 needs 525.
ARG CUDA=13
COPY --from=wheel /wheels /wheels
# The version is that of the wheel just built.
# hadolint ignore=DL3013
RUN wheel="$(echo /wheels/*.whl)" && pip install --no-cache-dir "${wheel}[cuda${CUDA},dask,formats]"
COPY docker/warm_up.py /tmp/
# Numba knows a source by its time, of which a layer keeps only whole seconds.
RUN kernels="$(python -c 'import gpucluster_backends.cpu as cpu; print(cpu.__path__[0])')" \
    && touch -d 2020-01-01 "${kernels}"/*.py && python /tmp/warm_up.py \
    && chmod -R a+rX "${kernels}" && rm /tmp/warm_up.py && install -d -m 1777 /cache /data
# Mount a volume on /cache to keep compiled kernels between runs. Each user gets a folder of their own in it.
ENV HOME=/cache NUMBA_CACHE_DIR=/cache/numba MPLCONFIGDIR=/cache/matplotlib GPUCLUSTER_SHIPPED_KERNELS=1
# --runtime=nvidia, unlike --gpus, shows only the devices that the image asks for.
ENV CUPY_CACHE_DIR=/cache/cupy NVIDIA_VISIBLE_DEVICES=all NVIDIA_DRIVER_CAPABILITIES=compute,utility
# Kubernetes' device plugin mounts the driver here, and does not tell the loader.
ENV LD_LIBRARY_PATH=/usr/local/nvidia/lib:/usr/local/nvidia/lib64
USER 1000:1000
WORKDIR /data
ENTRYPOINT ["gpucluster"]
CMD ["--help"]
