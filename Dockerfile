FROM rust:1-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --locked --release

FROM debian:bookworm-slim
RUN useradd --uid 10001 --no-create-home --shell /usr/sbin/nologin larder && install -d -m 700 -o larder /data
COPY --from=build /source/target/release/larder /usr/local/bin/
# A number, so that Kubernetes can tell that it is not root.
USER 10001
WORKDIR /data
EXPOSE 6379
# Not --bind, which would win over the addresses in a config file or in -l.
ENTRYPOINT ["larder", "--default-bind", "0.0.0.0"]
