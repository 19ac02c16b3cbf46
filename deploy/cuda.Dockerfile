# GPU workers: the CPU image's recipe on NVIDIA's runtime, which holds NVRTC and cuFFT.
#   docker build -f deploy/cuda.Dockerfile -t tomoserve:0.1.0-cuda .
# For the sr method add: --build-arg EXTRAS=[cuda12,oidc,s3,sr]
FROM nvidia/cuda:12.8.1-runtime-ubuntu24.04 AS base
RUN apt-get update && apt-get install -y --no-install-recommends python3 libgomp1 \
    cuda-cudart-dev-12-8 && rm -rf /var/lib/apt/lists/*

FROM base AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ make python3-dev python3-venv
ARG EXTRAS="[cuda12,oidc,s3]"
ENV PIP_NO_CACHE_DIR=1
COPY . /source
RUN python3 -m venv /opt/tomoserve \
    && /opt/tomoserve/bin/python /source/deploy/install.py fixed "${EXTRAS}"

FROM base
RUN useradd --uid 10001 --user-group --home-dir /tmp --no-create-home tomoserve \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/tomoserve /opt/tomoserve
ENV PATH=/opt/tomoserve/bin:$PATH TOMOSERVE_DATA_DIR=/data TOMOSERVE_DEVICE=cuda
USER 10001:10001
CMD ["tomoserve", "worker"]
