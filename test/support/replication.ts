import { execFileSync } from 'node:child_process';
import { once } from 'node:events';
import { chmodSync, readFileSync, writeFileSync } from 'node:fs';
import { connect, createServer } from 'node:net';
import { join } from 'node:path';
import { Redis } from 'ioredis';
import { memoryDir } from './scope.ts';
import { daemon, freePort, startPostgres } from './services.ts';
import { postgresProgram } from './tools.ts';

/* Real replicas of PostgreSQL and Redis, real Sentinels, and an address that can be pointed elsewhere. */

/**
 * A loopback port that stands for a DNS name or a floating address. New connections go to `target`, and open ones stay
 * where they are. `silence` makes a target drop every byte from then on, as if its machine had lost power.
 */
export async function startAddress(scope, target) {
  const sockets = new Set();
  const silent = new Set();
  const server = createServer({ noDelay: true }, (near) => {
    const port = address.target;
    const far = connect({ host: '127.0.0.1', port, noDelay: true });
    for (const [from, to] of [
      [near, far],
      [far, near],
    ]) {
      sockets.add(from);
      from.on('error', () => {}).on('data', (data) => silent.has(port) || to.write(data));
      from.on('close', () => {
        sockets.delete(from);
        if (!silent.has(port)) to.destroySoon();
      });
    }
  });
  const address = { port: await freePort(), target, silence: (port = address.target) => void silent.add(port) };
  await once(server.listen(address.port, '127.0.0.1'), 'listening');
  scope.defer(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return address;
}

/** Starts a streaming replica of `primary`. It replicates through `link`, which a test can silence to make it lag. */
export async function startStandby(scope, primary) {
  const link = await startAddress(scope, primary.port);
  const standby = await startPostgres(scope, {
    prepare({ folder, user }) {
      const source = ['-h', '127.0.0.1', '-p', String(primary.port), '-U', 'kiln'];
      const flags = ['-D', folder, '--checkpoint=fast', '--no-sync', '--no-manifest', '--write-recovery-conf'];
      execFileSync(postgresProgram('pg_basebackup'), [...source, ...flags], { cwd: '/', ...user });
      chmodSync(folder, 0o700);
      const settings = join(folder, 'postgresql.auto.conf');
      writeFileSync(settings, readFileSync(settings, 'utf8').replace(`port=${primary.port}`, `port=${link.port}`));
    },
  });
  const ask = async (server, text, values) => (await server.query(server.urlOf('postgres'), text, values)).rows[0];
  return {
    ...standby,
    link,
    promote: () => ask(standby, 'select pg_promote(true, 600)'),
    /** Returns a function that tells whether the standby has all that the primary has now. */
    async markPosition() {
      const { lsn } = await ask(primary, 'select pg_current_wal_flush_lsn() as lsn');
      return async () => (await ask(standby, 'select pg_last_wal_replay_lsn() >= $1 as done', [lsn])).done;
    },
  };
}

/** Starts Redis, or with `isSentinel` a Sentinel, from these lines of a config. With `tls` it has no plaintext port. */
export async function startRedisNode(scope, lines, { tls, isSentinel, password } = {}) {
  const folder = memoryDir(scope);
  const port = await freePort();
  const listening = tls
    ? ['port 0', `tls-port ${port}`, 'tls-replication yes', `tls-ca-cert-file ${tls.ca}`]
    : [`port ${port}`];
  if (tls) listening.push(`tls-cert-file ${tls.cert}`, `tls-key-file ${tls.key}`);
  const own = isSentinel ? [] : ['save ""', 'repl-diskless-sync-delay 0'];
  const config = join(folder, 'redis.conf');
  writeFileSync(config, [...listening, 'bind 127.0.0.1', `dir ${folder}`, ...own, ...lines, ''].join('\n'));
  const argv = ['redis-server', config, ...(isSentinel ? ['--sentinel'] : [])];
  const service = daemon(scope, argv, { ready: /Ready to accept|\+monitor/ });
  await service.start();
  const files = tls && Object.fromEntries(Object.entries(tls).map(([name, path]) => [name, readFileSync(path)]));
  const call = async (...command) => {
    const redis = new Redis({ host: '127.0.0.1', port, password, tls: files, enableReadyCheck: false });
    return redis.call(...command).finally(() => redis.disconnect());
  };
  return { ...service, port, call };
}
