# Helm 4 takes a post-renderer only as a plugin: helm plugin install deploy/mcp-registry
apiVersion: v1
name: gatepost
version: 0.1.0
type: postrenderer/v1
runtime: subprocess
runtimeConfig:
  platformCommand:
    - command: ${HELM_PLUGIN_DIR}/post-render
      args: [--plugin]
