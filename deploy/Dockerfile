# Build from the repository's root: docker build -f deploy/Dockerfile -t kiln .
# Another base must be Debian or Ubuntu, with Node 20.19 or later and npm.
ARG BASE=docker.io/library/node:24-bookworm-slim

FROM ${BASE} AS build
WORKDIR /kiln
COPY package.json package-lock.json ./
RUN npm ci --ignore-scripts --no-audit --no-fund
COPY . .
RUN npm run build && npm prune --omit=dev --ignore-scripts --no-audit --no-fund

FROM ${BASE}
# Workers need bubblewrap, and workflows and runners need git. In an image of your own that is based on this one, add the
# compilers that your actions need, and Bazel for a runner.
RUN apt-get update \
    && apt-get install -y --no-install-recommends bubblewrap ca-certificates git git-lfs tini \
    && rm -rf /var/lib/apt/lists/* \
    && install -d -o 1000 -g 1000 /var/lib/kiln /var/cache/kiln \
    && ln -s /opt/kiln/bin/kiln.js /usr/local/bin/kiln \
    && ln -s /opt/kiln/bin/kiln-credential-helper.js /usr/local/bin/kiln-credential-helper
WORKDIR /opt/kiln
COPY --from=build /kiln/node_modules node_modules
COPY --from=build /kiln/package.json ./
COPY --from=build /kiln/bin bin
COPY --from=build /kiln/dist dist
COPY --from=build /kiln/deploy/fleet.yml /etc/kiln/fleet.yml
# A server's data is then in /var/lib/kiln by default, and a worker's or a runner's files are in /var/cache/kiln.
ENV XDG_DATA_HOME=/var/lib XDG_CACHE_HOME=/var/cache
# Kubernetes can check `runAsNonRoot` only against a number.
USER 1000:1000
EXPOSE 50051 8080
# Each sandboxed action leaves an orphan for the container's first process to reap, which Node does not do.
ENTRYPOINT ["tini", "--", "kiln"]
CMD ["server", "start", "/etc/kiln/fleet.yml"]
