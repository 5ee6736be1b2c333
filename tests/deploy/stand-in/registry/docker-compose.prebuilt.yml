services:
  registry:
    extends: { file: docker-compose.yml, service: registry }
    build: !reset null
    image: images.example.com:5000/registry:${REGISTRY_VERSION:-latest}

  auth-server:
    extends: { file: docker-compose.yml, service: auth-server }
    environment:
      - DOCUMENTDB_NAMESPACE=prebuilt
