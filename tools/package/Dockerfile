# From the top of the repository: docker build --file tools/package/Dockerfile --tag firn .
FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo build --release --locked --package firn

FROM debian:bookworm-slim
RUN apt-get update && apt-get install --yes --no-install-recommends ca-certificates \
    && rm -r /var/lib/apt/lists/* \
    && useradd --system --uid 999 firn && install --directory --owner firn /var/lib/firn
COPY --from=build /source/target/release/firn /usr/local/bin/
USER firn
VOLUME /var/lib/firn
# Drivers and operators come from outside. Other nodes can only once FIRN_LISTEN names the container's address.
ENV FIRN_DATA_DIR=/var/lib/firn FIRN_RPC_ADDRESS=0.0.0.0 FIRN_ADMIN_ADDRESS=0.0.0.0
EXPOSE 7000 7180 9042
ENTRYPOINT ["firn"]
CMD ["serve"]
