import { writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, describe } from 'vitest';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { scaled } from './scale.ts';
import { memoryDir, suiteScope, tempDir } from './scope.ts';
import { testServer } from './server.ts';
import { startPostgres } from './services.ts';
import { describeWith } from './tools.ts';

/** The default server, with its queue and its builds at `url`. */
export async function serverOn(url, { scope, clock, dataDir = memoryDir(scope), hasKey = true, ...flags } = {}) {
  const keyFile = join(tempDir(scope), 'key');
  writeFileSync(keyFile, 'the same on every replica of a test');
  const sqlite = `sqlite:///${join(dataDir, 'kiln.sqlite')}`;
  const config = formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, ...flags, dataDir })
    .replace(sqlite, url)
    .replace('builds: {}', `builds: {connection-string: "${url}", secret-key: ${hasKey ? keyFile : ''}}`);
  return { ...(await testServer({ scope, clock, config })), dataDir };
}

/**
 * Runs a suite on each database. It is given a `testServer` that uses that one. A slow suite runs on SQLite only with
 * KILN_TEST_FULL=1, since the tests around it use that database by default.
 */
export function onEachDatabase(suite, { isSlow = false } = {}) {
  if (scaled(true, !isSlow)) describe('on SQLite', () => suite(testServer));
  describeWith(['PostgreSQL'], 'on PostgreSQL', () => {
    const scope = suiteScope();
    const urls = new Map();
    let postgres;
    beforeAll(async () => {
      postgres = await startPostgres(scope);
    });
    suite(async (options = {}) => {
      const url = urls.get(options.dataDir) ?? (await postgres.newDatabase());
      const server = await serverOn(url, options);
      urls.set(server.dataDir, url);
      return server;
    });
  });
}
