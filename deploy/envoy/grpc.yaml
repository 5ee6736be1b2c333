# Envoy in front of one upstream, asking gatepost over gRPC (its `grpc_listen`).
#   PODIUM_TRUSTED_PROXY_SECRET=... envoy -c grpc.yaml
# Change the four addresses. A Unix socket is `{pipe: {path: /run/gatepost/gatepost.sock}}`.

static_resources:
  listeners:
    - address: {socket_address: {address: 0.0.0.0, port_value: 8080}}
      filter_chains:
        - filters:
            - name: envoy.filters.network.http_connection_manager
              typed_config:
                "@type": type.googleapis.com/envoy.extensions.filters.network.http_connection_manager.v3.HttpConnectionManager
                stat_prefix: site
                # Adds the client's address to the end of X-Forwarded-For, where gatepost's sign-in reads it.
                use_remote_address: true
                # A 32 KiB token, and 28 KiB of identity headers.
                max_request_headers_kb: 96
                upgrade_configs: [{upgrade_type: websocket}]

                route_config:
                  virtual_hosts:
                    - name: site
                      domains: ["*"]
                      routes:
                        # Browser sign-in. To switch it on, make the numerator 100.
                        - match:
                            safe_regex: {regex: "/(oauth2|login)/.*"}
                            runtime_fraction: {default_value: {numerator: 0}}
                          route: {cluster: gatepost_pages, timeout: 60s}
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              disabled: true
                        # MCP endpoints: gatepost gets the body, and answers may stream for any time.
                        - match: {safe_regex: {regex: ".*/(mcp|sse|messages)/?"}}
                          route: {cluster: upstream, timeout: 0s, idle_timeout: 3600s}
                          request_headers_to_add: &podium_secret
                            - header: {key: x-podium-proxy-secret, value: "%ENVIRONMENT(PODIUM_TRUSTED_PROXY_SECRET)%"}
                              append_action: OVERWRITE_IF_EXISTS_OR_ADD
                        - match: {prefix: /}
                          route: {cluster: upstream, timeout: 60s}
                          request_headers_to_add: *podium_secret
                          typed_per_filter_config:
                            envoy.filters.http.ext_authz:
                              "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthzPerRoute
                              check_settings: {disable_request_body_buffering: true}

                http_filters:
                  # Drops what only gatepost or a proxy may say, before the check.
                  - name: envoy.filters.http.header_mutation
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.header_mutation.v3.HeaderMutation
                      mutations:
                        request_mutations:
                          # Many upstreams read X_User and X.User as X-User.
                          - remove_on_match: {key_matcher: {safe_regex: {regex: ".*[^:a-z0-9-].*"}}}
                          # Envoy limits the size of one regular expression.
                          - remove_on_match:
                              key_matcher:
                                safe_regex: {regex: "x-(user|username|client-id|client-id-auth|auth-method|scopes|groups)"}
                          - remove_on_match:
                              key_matcher:
                                safe_regex: {regex: "x-(server-name|tool-name|internal-token.*|gatepost-assertion)"}
                          - remove_on_match:
                              key_matcher:
                                safe_regex: {regex: "x-(podium-user-.*|podium-proxy-secret|ditto-pre-authenticated)"}
                          - remove_on_match:
                              key_matcher:
                                safe_regex: {regex: "x-(original-(url|uri|method)|forwarded-(uri|method|host|user))"}
                          - remove_on_match:
                              key_matcher:
                                safe_regex: {regex: "x-(body|body-uninspectable|registry-api-auth|resolved-upstream)"}
                          - remove: x-validate-source-secret

                  - name: envoy.filters.http.ext_authz
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.ext_authz.v3.ExtAuthz
                      transport_api_version: V3
                      failure_mode_allow: false
                      status_on_error: {code: ServiceUnavailable}
                      # Envoy marks a longer body as cut short, and gatepost decides.
                      with_request_body:
                        max_request_bytes: 524288
                        allow_partial_message: true
                        # Else Envoy replaces bytes that are not UTF-8. A route's own setting is ignored.
                        pack_as_bytes: true
                      # Header values go as bytes, so one that is not UTF-8 arrives unchanged.
                      encode_raw_headers: true
                      grpc_service:
                        envoy_grpc: {cluster_name: gatepost}
                        timeout: 10s

                  - name: envoy.filters.http.router
                    typed_config:
                      "@type": type.googleapis.com/envoy.extensions.filters.http.router.v3.Router

  # For a host name in place of an IP address, add `type: STRICT_DNS`.
  clusters:
    - name: gatepost
      connect_timeout: 2s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          # Below gatepost's limits.idle_seconds (300), so that Envoy closes first.
          common_http_protocol_options: {idle_timeout: 240s}
          explicit_http_config: {http2_protocol_options: {}}
      # Takes a replica out while it drains. With no healthy one left, Envoy asks them all the same.
      health_checks:
        - grpc_health_check: {}
          # Below gatepost's shutdown.delay_seconds (2).
          interval: 1s
          no_traffic_interval: 1s
          timeout: 1s
          healthy_threshold: 1
          unhealthy_threshold: 1
      load_assignment:
        cluster_name: gatepost
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: {socket_address: {address: 127.0.0.1, port_value: 9191}}

    # gatepost's `listen`. Only browser sign-in uses it.
    - name: gatepost_pages
      connect_timeout: 2s
      typed_extension_protocol_options:
        envoy.extensions.upstreams.http.v3.HttpProtocolOptions:
          "@type": type.googleapis.com/envoy.extensions.upstreams.http.v3.HttpProtocolOptions
          common_http_protocol_options: {idle_timeout: 240s}
          explicit_http_config: {http_protocol_options: {}}
      load_assignment:
        cluster_name: gatepost_pages
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: {socket_address: {address: 127.0.0.1, port_value: 8888}}

    - name: upstream
      connect_timeout: 2s
      load_assignment:
        cluster_name: upstream
        endpoints:
          - lb_endpoints:
              - endpoint:
                  address: {socket_address: {address: 127.0.0.1, port_value: 8000}}
