# Redis, the API and a CPU worker. docs/operation.md explains each step.
#
#   docker compose run --rm --no-deps api tomoserve keys create NAME
#   docker compose up -d                                 # http://127.0.0.1:8000
#   docker compose --profile gpu --profile orthanc up -d

x-environment: &environment
  TOMOSERVE_REDIS_URL: redis://redis:6379/0
  TOMOSERVE_DATA_DIR: /data

x-tomoserve: &tomoserve
  image: tomoserve:cpu
  build:
    context: .
    dockerfile: deploy/cpu.Dockerfile
  restart: unless-stopped
  init: true
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  volumes: ["data:/data"]
  networks: [default, broker]
  # Longer than TOMOSERVE_DRAIN_S, with time for a last checkpoint.
  stop_grace_period: 90s
  depends_on:
    redis:
      condition: service_healthy

services:
  redis:
    image: redis:7.4-alpine
    command:
      [redis-server, --port, "6379", --dir, /data, --appendonly, "yes", --appendfsync, always,
       --save, "", --maxmemory-policy, noeviction]
    restart: unless-stopped
    volumes: ["redis:/data"]
    networks: [broker]
    healthcheck:
      test: [CMD, redis-cli, -e, -p, "6379", ping]
      interval: 5s
      retries: 12

  api:
    <<: *tomoserve
    command: [tomoserve, api]
    environment:
      <<: *environment
      TOMOSERVE_HOST: 0.0.0.0
      TOMOSERVE_PORT: "8000"
    # Plain HTTP stays on this host; a proxy in front adds TLS.
    ports: ["127.0.0.1:8000:8000"]
    healthcheck:
      test:
        [CMD, python, -c,
         "import urllib.request as r; r.urlopen('http://127.0.0.1:8000/readyz', timeout=4)"]
      interval: 10s
      start_period: 30s

  worker:
    <<: *tomoserve
    command: [tomoserve, worker]
    environment:
      <<: *environment
      TOMOSERVE_DEVICE: cpu

  gpu-worker:
    <<: *tomoserve
    profiles: [gpu]
    image: tomoserve:cuda
    build:
      context: .
      dockerfile: deploy/cuda.Dockerfile
    command: [tomoserve, worker]
    environment:
      <<: *environment
      TOMOSERVE_DEVICE: cuda
    deploy:
      resources:
        reservations:
          devices:
            - driver: nvidia
              count: all
              capabilities: [gpu]

  # A PACS to try the bridges against. It has no passwords: do not put real patients in it.
  orthanc:
    profiles: [orthanc]
    image: orthancteam/orthanc:24.12.0
    restart: unless-stopped
    environment:
      DICOM_WEB_PLUGIN_ENABLED: "true"
      ORTHANC__AUTHENTICATION_ENABLED: "false"
    ports: ["127.0.0.1:8042:8042", "127.0.0.1:4242:4242"]
    volumes: ["orthanc:/var/lib/orthanc/db"]

networks:
  default: {}
  # Only the API and the workers reach Redis.
  broker:
    internal: true

volumes:
  data: {}
  redis: {}
  orthanc: {}
