# From the folder with your data:
#   docker compose -f CHECKOUT/docker/compose.yaml run --rm --user "$(id -u):$(id -g)" gpucluster cluster FILE
services:
  gpucluster:
    image: gpucluster:cuda
    build:
      context: ..
      dockerfile: docker/cuda.Dockerfile
      args:
        CUDA: ${CUDA:-13}
    volumes:
      - ${PWD}:/data
      - kernels:/cache
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: 1
              capabilities: [gpu]

volumes:
  kernels:
