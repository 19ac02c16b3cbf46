# The API, the DICOM listener and CPU workers. From the repository's root:
#   docker build -f deploy/cpu.Dockerfile -t tomoserve:0.1.0-cpu .
# For the sr method add: --build-arg EXTRAS=[oidc,s3,sr]
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ make
ARG EXTRAS="[oidc,s3]"
ENV PIP_NO_CACHE_DIR=1
COPY . /source
RUN python -m venv /opt/tomoserve \
    && /opt/tomoserve/bin/python /source/deploy/install.py fixed "${EXTRAS}"

FROM python:3.11-slim-bookworm
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /tmp --no-create-home tomoserve \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/tomoserve /opt/tomoserve
# A published port cannot reach loopback. On any other address the API starts only once a key exists.
ENV PATH=/opt/tomoserve/bin:$PATH TOMOSERVE_DATA_DIR=/data \
    TOMOSERVE_HOST=0.0.0.0 TOMOSERVE_PORT=8000
USER 10001:10001
EXPOSE 8000
CMD ["tomoserve", "serve"]
