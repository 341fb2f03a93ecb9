import { configFromFlags } from '../../src/config/server-config.ts';
import { startServer } from '../../src/server/server.ts';
import { createLogger } from '../../src/telemetry/log.ts';
import { TestClient } from './client.ts';
import { tempDir, thisTest } from './scope.ts';

/** A logger whose messages can be read back. */
export function recordingLog() {
  const logged = [];
  return { logged, log: createLogger('info', { write: (line) => logged.push(JSON.parse(line).msg) }) };
}

/** A real server in this process, on free loopback ports and with no worker. */
export async function testServer({ scope = thisTest, clock, ...flags } = {}) {
  const dataDir = flags.dataDir ?? tempDir(scope);
  const { log, logged } = recordingLog();
  const server = await startServer(configFromFlags({ port: 0, httpPort: 0, slots: 0, ...flags, dataDir }), {
    log,
    clock,
  });
  const stop = () => {
    server.hurry();
    return server[Symbol.asyncDispose]();
  };
  scope.defer(stop);
  const connect = (options) => new TestClient(server.grpcUrl, options);
  const drain = () => server[Symbol.asyncDispose]();
  return { ...server, dataDir, logged, drain, connect, client: connect({ scope }) };
}
