FROM rust:1-bookworm AS build
RUN apt-get update && apt-get install -y --no-install-recommends libclang-dev && rm -rf /var/lib/apt/lists/*
WORKDIR /src
COPY . .
RUN cargo build --release --locked --bin xds

FROM debian:bookworm-slim
# The certificates are for sslrootcert=system and for the directory.
RUN apt-get update && apt-get install -y --no-install-recommends ca-certificates && rm -rf /var/lib/apt/lists/* \
    && useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin xds
COPY --from=build /src/target/release/xds /usr/local/bin/xds
USER 10001
ENV XDS_POLICIES=/etc/xds/policies XDS_LISTEN=0.0.0.0:6432 XDS_MONITOR=0.0.0.0:9432
EXPOSE 6432 9432
ENTRYPOINT ["xds"]
CMD ["serve"]
