# Any glibc image with Rust, a C compiler and CA certificates.
ARG BUILD_IMAGE=rust:1.95-slim-bookworm
# The binary is static, so any image will do.
ARG RUNTIME_IMAGE=scratch

FROM ${BUILD_IMAGE} AS build
ARG CARGO_PROFILE=release
WORKDIR /src
COPY . .
# Naming the target keeps the flag away from procedural macros, which cannot be static.
RUN --mount=type=cache,id=gatepost-crates,target=/usr/local/cargo/registry \
    --mount=type=cache,id=gatepost-target,target=/target,sharing=locked \
    RUSTFLAGS="-C target-feature=+crt-static" cargo install --path . --locked --no-track \
        --profile "${CARGO_PROFILE}" --target host-tuple --target-dir /target --root /out \
    && mkdir /out/data

FROM ${RUNTIME_IMAGE}
LABEL org.opencontainers.image.title="gatepost" \
      org.opencontainers.image.description="A forward-auth sidecar for nginx, Envoy, Traefik, Caddy and HAProxy" \
      org.opencontainers.image.licenses="MIT OR Apache-2.0"
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/ca-certificates.crt
COPY --from=build /out/bin/gatepost /usr/local/bin/gatepost
# For SQLite. A new volume takes its owner from the folder that it covers.
COPY --from=build --chown=65532:65532 /out/data /data
COPY LICENSE-APACHE LICENSE-MIT /usr/share/doc/gatepost/

# A number, so that Kubernetes can tell that it is not root.
USER 65532:65532
ENV GATEPOST_LISTEN=0.0.0.0:8888
# There is no /tmp.
ENV SQLITE_TMPDIR=/data
# Else glibc keeps the freed buffers of large requests, for each worker apart.
ENV MALLOC_MMAP_THRESHOLD_=131072
EXPOSE 8888
HEALTHCHECK --interval=5s --timeout=3s --start-period=10s CMD ["/usr/local/bin/gatepost", "health"]
ENTRYPOINT ["/usr/local/bin/gatepost"]
CMD ["serve"]
