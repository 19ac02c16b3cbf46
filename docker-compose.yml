# Redis, the API and a CPU worker. docs/operation.md explains each step.
#
#   docker compose run --rm --no-deps api tomoserve keys create NAME
#   docker compose up -d                                 # http://127.0.0.1:8000
#   docker compose --profile gpu --profile listener --profile orthanc up -d

x-environment: &environment
  TOMOSERVE_REDIS_URL: redis://redis:6379/0
  TOMOSERVE_DATA_DIR: /data
  # These connect the Orthanc below. Put your own PACS in its place; docs/pacs.md has the fields.
  TOMOSERVE_PEERS: >-
    {"orthanc": {"kind": "dicomweb", "url": "http://orthanc:8042/dicom-web"}}
  TOMOSERVE_PRESETS: >-
    {"mar": {"job": {"method": {"name": "mar"}, "deliver": ["orthanc"]}}}
  TOMOSERVE_LISTENER: >-
    {"host": "0.0.0.0", "port": 11112,
     "callers": {"ORTHANC": {"owner": "radiology", "addresses": ["172.29.104.10"]}}}

x-tomoserve: &tomoserve
  image: tomoserve:0.1.0-cpu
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
    image: tomoserve:0.1.0-cuda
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

  listener:
    <<: *tomoserve
    profiles: [listener, orthanc]
    command: [tomoserve, listen]
    environment: *environment
    networks: [dicom, broker]
    # DICOM has no TLS here. For a PACS on another host, publish it on a trusted network's address.
    ports: ["127.0.0.1:11112:11112"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 11112), 4)"]
      interval: 30s
      start_period: 30s

  # A PACS to try. It has no passwords: do not put real patients in it. Send a series to its
  # modality `mar`, and the corrected one appears in the same study.
  orthanc:
    profiles: [orthanc]
    image: orthancteam/orthanc:24.12.0
    restart: unless-stopped
    environment:
      DICOM_WEB_PLUGIN_ENABLED: "true"
      ORTHANC_JSON: >-
        {"AuthenticationEnabled": false, "DicomAet": "ORTHANC",
         "DicomModalities": {"mar": ["MAR", "listener", 11112],
                             "tomoserve": ["TOMOSERVE", "listener", 11112]}}
    networks:
      default: {}
      dicom:
        ipv4_address: 172.29.104.10
    ports: ["127.0.0.1:8042:8042", "127.0.0.1:4242:4242"]
    volumes: ["orthanc:/var/lib/orthanc/db"]

networks:
  default: {}
  # The listener admits a caller by its address, so Orthanc needs a fixed one.
  dicom:
    ipam:
      config: [{subnet: 172.29.104.0/28}]
  # Only tomoserve's own processes reach Redis.
  broker:
    internal: true

volumes:
  data: {}
  redis: {}
  orthanc: {}
