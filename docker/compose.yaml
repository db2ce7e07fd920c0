# A Dask scheduler, any number of workers, and the service, on one shared volume:
#
#   export VELFLOW_TOKEN=$(python -c 'import secrets; print(secrets.token_hex(16))')
#   docker compose -f docker/compose.yaml up --build --detach --scale worker=8
#
# VELFLOW_DATA names a directory of the host, with a folder jobs/ in it, to use in place of the
# volume; VELFLOW_USER is then the UID:GID that owns it. The AWS_ settings below are passed
# on to the workers and the service if they are set here. The variables that a job's `notify` names
# go in service.env beside this file, as NAME='value'. That needs Compose 2.24 or later.
name: velflow

x-velflow: &velflow
  image: velflow:local
  pull_policy: never # it is built here, and a registry's image of that name is someone else's
  user: ${VELFLOW_USER:-10001:10001}
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  volumes:
    - ${VELFLOW_DATA:-data}:/data

x-storage: &storage
  AWS_ACCESS_KEY_ID:
  AWS_SECRET_ACCESS_KEY:
  AWS_SESSION_TOKEN:
  AWS_DEFAULT_REGION:
  AWS_ENDPOINT_URL:

x-health: &health
  interval: 10s
  timeout: 10s
  retries: 3
  start_period: 30s

services:
  # Whoever reaches Dask can run any code on it, so none of its ports is published.
  scheduler:
    <<: *velflow
    build:
      context: ..
      dockerfile: docker/Dockerfile
    command: >-
      dask scheduler --host 0.0.0.0 --port 8786
      --no-dashboard --dashboard-address 127.0.0.1:8787
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/velflow/healthcheck.py, "8787"]

  # One core each. The nanny restarts a worker that runs out of memory or stops answering.
  worker:
    <<: *velflow
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 1
      --no-dashboard --dashboard-address 127.0.0.1:8790
    environment: *storage
    deploy:
      replicas: 2
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/velflow/healthcheck.py, "8790"]

  service:
    <<: *velflow
    command: >-
      velflow serve /data/jobs --host 0.0.0.0 --port 8750 --scheduler tcp://scheduler:8786
    env_file:
      - path: service.env
        required: false
    environment:
      <<: *storage
      VELFLOW_TOKEN: ${VELFLOW_TOKEN:?set it to a secret of at least 16 characters}
      # After a reboot, a resumed run may be up before the scheduler is.
      DASK_VELFLOW__CONNECT_TIMEOUT: "120"
    ports:
      - 127.0.0.1:8750:8750
    # Time to stop its runs in good order; they resume when it starts again.
    stop_grace_period: 30s
    depends_on:
      scheduler:
        condition: service_healthy
    healthcheck:
      <<: *health
      test: [CMD, python, /opt/velflow/healthcheck.py, "8750"]

volumes:
  data:
