# A server, a simulated scanner and Dask workers on one machine:
#   docker compose -f docker/compose.yaml up --build
# The services trust each other, so ports are published on the host's loopback only.
name: spinline

x-image: &image
  image: spinline
  pull_policy: never  # The server builds it for all.
  init: true
  restart: unless-stopped

x-other: &other
  <<: *image
  healthcheck: {disable: true}

services:
  server:
    <<: *image
    build: {context: .., dockerfile: docker/Dockerfile, target: server}
    command: >-
      spinline serve --spool /spool --zmq tcp://0.0.0.0:9003 --host 0.0.0.0 --mrd-port 9002
      --console-host 0.0.0.0 --console-port 9004 --insecure --cluster tcp://scheduler:8786
    ports: ["127.0.0.1:9002:9002", "127.0.0.1:9003:9003", "127.0.0.1:9004:9004"]
    volumes: ["spool:/spool", "cache:/cache"]
    networks: [default, cluster]
    depends_on: [scheduler, worker]

  scanner:
    <<: *other
    command: spinline scanner --zmq tcp://0.0.0.0:9010 --insecure
    ports: ["127.0.0.1:9010:9010"]

  scheduler:
    <<: *other
    command: dask scheduler --host 0.0.0.0 --port 8786 --no-dashboard
    networks: [cluster]

  worker:
    <<: *other
    # Dask's own limit is one core's share of the memory, which a slab may exceed.
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 0 --no-dashboard
    volumes: ["cache:/cache"]
    networks: [cluster]
    depends_on: [scheduler]
    deploy: {replicas: 2}

networks:
  # Whoever reaches a Dask scheduler can run code on its workers.
  cluster: {internal: true}

volumes:
  spool:
  cache:
