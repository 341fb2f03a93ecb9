# Build from the repository's root: docker build -f deploy/Dockerfile -t kiln .
FROM node:24-bookworm-slim AS build
WORKDIR /kiln
COPY . .
RUN npm ci && npm prune --omit=dev --ignore-scripts

FROM node:24-bookworm-slim
# Workflows need git, and workers need bubblewrap. Also add the compilers that your actions need.
RUN apt-get update && apt-get install -y --no-install-recommends bubblewrap ca-certificates git && rm -rf /var/lib/apt/lists/*
WORKDIR /opt/kiln
COPY --from=build /kiln/package.json ./
COPY --from=build /kiln/node_modules node_modules
COPY --from=build /kiln/bin bin
COPY --from=build /kiln/dist dist
COPY --from=build /kiln/deploy/fleet.yml /etc/kiln/fleet.yml
USER node
EXPOSE 50051 8080
ENTRYPOINT ["node", "/opt/kiln/bin/kiln.js"]
CMD ["server", "start", "/etc/kiln/fleet.yml"]
