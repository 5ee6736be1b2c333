#!/bin/sh
set -eu

set -- --file docker-compose.yml
if [ -f docker-compose.override.yml ]; then set -- "$@" --file docker-compose.override.yml; fi
docker compose "$@" down --remove-orphans
docker compose "$@" build
docker compose "$@" up --detach
