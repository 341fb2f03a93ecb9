import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { readConfig } from '../../src/app/config/config-file.ts';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { configFromFile, configFromFlags } from '../../src/app/config/server-config.ts';
import { startServerFromConfig } from '../../src/app/server/server.ts';
import { createLogger } from '../../src/lib/telemetry/log.ts';
import { TestClient } from './client.ts';
import { memoryDir, tempDir, thisTest } from './scope.ts';

/** A logger whose messages can be read back. */
export function recordingLog() {
  const logged = [];
  return { logged, log: createLogger('info', { write: (line) => logged.push(JSON.parse(line).msg) }) };
}

export const LOOPBACK_CHANNEL = 'server: [!channel {address: "127.0.0.1:0", insecure-mode: yes}]';

export function validConfig(text) {
  const { file, problems } = readConfig(text);
  if (!file) throw new Error(`${JSON.stringify(problems)}\n${text}`);
  return file;
}

/** A real server in this process, on free loopback ports and with no worker. `config` is a file's text. */
export async function testServer({ scope = thisTest, clock, config, ...flags } = {}) {
  const dataDir = flags.dataDir ?? memoryDir(scope);
  const { log, logged } = recordingLog();
  const described = config
    ? configFromFile(validConfig(config), flags)
    : configFromFlags({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, ...flags, dataDir });
  const server = await startServerFromConfig(described, { log, clock });
  const stop = () => {
    server.abortDrain();
    return server[Symbol.asyncDispose]();
  };
  scope.defer(stop);
  const connect = (options) => new TestClient(server.grpcUrl, options);
  const drain = () => server[Symbol.asyncDispose]();
  return { ...server, dataDir, logged, drain, connect, client: connect({ scope }) };
}

/** A default server that takes callers' names from headers. Anyone may use the instance `open`, and only `robot` `closed`. */
export function serverWithClosedInstance(options) {
  const acl = join(tempDir(), 'acl.yaml');
  writeFileSync(acl, 'open: {allow: all}\nclosed: {allow: [{actor: robot}]}');
  const config = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, dataDir: tempDir() });
  return testServer({ ...options, config: config.replace('method: none', `method: headers\n  acl-config: ${acl}`) });
}
