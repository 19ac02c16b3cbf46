# The API and CPU workers. From the repository's root:
#   docker build -f deploy/cpu.Dockerfile -t tomoserve:cpu .
# For the sr method add: --build-arg EXTRAS=[sr]
FROM python:3.11-slim-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends g++ make
ARG EXTRAS=""
COPY . /source
RUN python -m venv /opt/tomoserve && /opt/tomoserve/bin/pip install --no-cache-dir "/source${EXTRAS}"

FROM python:3.11-slim-bookworm
RUN apt-get update && apt-get install -y --no-install-recommends libgomp1 \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --user-group --home-dir /tmp --no-create-home tomoserve \
    && install -d -o 10001 -g 10001 -m 700 /data
COPY --from=build /opt/tomoserve /opt/tomoserve
ENV PATH=/opt/tomoserve/bin:$PATH TOMOSERVE_DATA_DIR=/data
USER 10001:10001
EXPOSE 8000
CMD ["tomoserve", "serve"]
