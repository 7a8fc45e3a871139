# Both need Node 20.19 or newer; the first also npm.
ARG BUILD_IMAGE=docker.io/library/node:24-bookworm-slim
ARG RUNTIME_IMAGE=docker.io/library/node:24-bookworm-slim

FROM ${BUILD_IMAGE} AS build
WORKDIR /opt/dispatchd
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY tsconfig.json tsconfig.build.json ./
COPY scripts/install-once.mjs scripts/
COPY src src
RUN npm run prepare \
 && npm prune --omit=dev --ignore-scripts --no-audit --no-fund \
 && find dist node_modules \( -name '*.d.ts' -o -name '*.map' \) -delete \
 && chmod +x dist/cli/main.js

FROM ${RUNTIME_IMAGE}
COPY --from=build /opt/dispatchd/node_modules /opt/dispatchd/node_modules
COPY --from=build /opt/dispatchd/dist /opt/dispatchd/dist
COPY package.json LICENSE /opt/dispatchd/
COPY conf /opt/dispatchd/conf
COPY conf /etc/dispatchd
RUN ln -s /opt/dispatchd/dist/cli/main.js /usr/local/bin/dispatchd \
 && install -d -o 10001 -g 10001 /var/cache/dispatchd

# Whatever docroot a mounted configuration names, it ends up on the volume.
ENV DISPATCHD_CACHE_ROOT=/var/cache/dispatchd \
    DISPATCHD_LISTEN=0.0.0.0:8080 \
    DISPATCHD_ADMIN=0.0.0.0:8081
USER 10001:10001
VOLUME /var/cache/dispatchd
EXPOSE 8080 8081
HEALTHCHECK --interval=10s --timeout=5s --start-period=30s \
  CMD ["node", "-e", "fetch(`http://127.0.0.1:${process.env.DISPATCHD_ADMIN.split(':').pop()}/readyz`).then((answer) => process.exit(answer.ok ? 0 : 1), () => process.exit(1))"]

# No shell in between, so SIGTERM and SIGHUP reach the server.
ENTRYPOINT ["dispatchd"]
CMD ["serve", "/etc/dispatchd/dispatcher.any"]
