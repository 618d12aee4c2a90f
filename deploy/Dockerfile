# From the repository's root: docker build --file deploy/Dockerfile --tag doorward:0.2.0 .
# The server is built and run on Debian 13, so it finds the glibc that it was linked against.
FROM rust:1-trixie AS build
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    cargo build --release --locked --bin doorward \
    && cp target/release/doorward /doorward

FROM rust:1-trixie AS build-module
WORKDIR /src
COPY . .
RUN --mount=type=cache,target=/usr/local/cargo/registry \
    --mount=type=cache,target=/src/target \
    library=$(scripts/build-module) \
    && cp "$library" /libdoorward_envoy.so

# Only the Envoy module, to mount as a volume or to copy into an image of Envoy:
#   docker build --file deploy/Dockerfile --target module --tag doorward-envoy:0.2.0 .
FROM scratch AS module
COPY --from=build-module /libdoorward_envoy.so /libdoorward_envoy.so
COPY LICENSE /LICENSE

# glibc, libgcc and root certificates; no shell and no package manager.
FROM gcr.io/distroless/cc-debian13:nonroot
COPY --from=build /doorward /usr/local/bin/doorward
COPY LICENSE /usr/share/doc/doorward/LICENSE
# A number, so that Kubernetes can verify `runAsNonRoot`.
USER 65532:65532
EXPOSE 9191 9192
HEALTHCHECK --interval=10s --timeout=3s CMD ["/usr/local/bin/doorward", "health"]
ENTRYPOINT ["/usr/local/bin/doorward"]
CMD ["serve", "--config", "/etc/doorward/policy", "--grpc", "0.0.0.0:9191", "--admin", "0.0.0.0:9192"]
