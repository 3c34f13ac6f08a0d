# The coordinator: docker build -t tercet:0.1.0 .
# The full image has the compiler that the SQLite driver needs where no prebuilt one can be had.
FROM node:22-bookworm AS build
WORKDIR /app
COPY . .
RUN npm ci --no-audit --no-fund && npm prune --omit=dev --omit=peer --ignore-scripts
# For --broker: the client library, as in --build-arg BROKER_CLIENT=amqplib@2.
ARG BROKER_CLIENT=
RUN mkdir -p /broker/node_modules && if [ -n "$BROKER_CLIENT" ]; then npm install --prefix /broker "$BROKER_CLIENT"; fi

FROM node:22-bookworm-slim
# With TERCET_IMAGE it listens beyond loopback once it has tokens, and keeps a SQLite log only on a volume.
ENV NODE_ENV=production TERCET_IMAGE=1
COPY --from=build /broker/node_modules /node_modules
COPY --from=build /app/node_modules /app/node_modules
COPY --from=build /app/package.json /app/
COPY --from=build /app/dist /app/dist
COPY --from=build /app/proto /app/proto
RUN chmod +x /app/dist/cli/main.js && ln -s /app/dist/cli/main.js /usr/local/bin/tercet \
  && install -d -o node /data
# The user "node", by number, which Kubernetes needs to know that it is not root.
USER 1000
WORKDIR /data
EXPOSE 7091 7092
ENTRYPOINT ["tercet"]
CMD ["serve"]
