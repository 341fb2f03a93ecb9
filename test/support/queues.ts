import { beforeAll, describe } from 'vitest';
import { formatDefaultConfig } from '../../src/app/config/default-config.ts';
import { memoryDir, suiteScope } from './scope.ts';
import { testServer } from './server.ts';
import { startPostgres, startRedis } from './services.ts';
import { describeWith } from './tools.ts';

/** The default server's config, with all that replicas must share moved to PostgreSQL and Redis. */
function formatReplicaConfig({ url, redis }, flags) {
  return formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, ...flags })
    .replace(/connection-string: .*/g, `connection-string: "${url}"`)
    .replace('builds: {', `builds: {connection-string: "${url}", `)
    .replace(/!embedded-storage &store\n.*\n.*/, `!sql-storage &store {connection-string: "${url}"}`)
    .replace(/!embedded-action-cache &results\n.*/, `!redis-action-cache &results {storage: *store, ${redis.keys}}`);
}

/**
 * Runs a scheduler's suite on one server with SQLite, and on two replicas with PostgreSQL. It is given a `testServer`
 * whose `replica` is the other server, or itself if it is alone. A `TestBot` always calls the other replica, so every job
 * crosses from one to the other and back.
 */
export function onEachQueue(suite) {
  describe('on SQLite', () =>
    suite(async (options) => {
      const server = await testServer(options);
      return { ...server, replica: server };
    }));

  describeWith(['PostgreSQL', 'Redis'], 'on PostgreSQL, with two replicas', () => {
    const scope = suiteScope();
    /** A server that is started again in the same data directory gets the same databases. */
    const databasesByDirectory = new Map();
    let postgres;
    let redis;
    beforeAll(async () => {
      [postgres, redis] = await Promise.all([startPostgres(scope), startRedis(scope)]);
    });
    suite(async ({ scope, clock, dataDir = memoryDir(scope), ...flags } = {}) => {
      const databases = databasesByDirectory.get(dataDir) ?? {
        url: await postgres.newDatabase(),
        redis: redis.newDatabase(),
      };
      databasesByDirectory.set(dataDir, databases);
      const start = (dataDir) =>
        testServer({ scope, clock, config: formatReplicaConfig(databases, { ...flags, dataDir }) });
      const [server, replica] = await Promise.all([start(dataDir), start(memoryDir(scope))]);
      const connect = (options) => Object.assign(server.connect(options), { forBots: replica.connect(options) });
      const drain = () => Promise.all([server.drain(), replica.drain()]);
      return { ...server, dataDir, replica, connect, drain, client: connect({ scope }) };
    });
  });
}
