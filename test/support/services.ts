import { execFileSync, spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { chownSync } from 'node:fs';
import { createServer } from 'node:net';
import { Redis } from 'ioredis';
import pg from 'pg';
import { GiB } from '../../src/lib/units.ts';
import { IS_ROOT } from './processes.ts';
import { memoryDir, tempDir } from './scope.ts';
import { postgresProgram } from './tools.ts';

/* Real servers, each on a free loopback port and in a temporary folder. Each can be stopped and started again. */

const uniqueName = () => `t${randomUUID().replaceAll('-', '')}`;

/** Each of Vitest's workers has a range of ports to itself, so that none takes the port of another's stopped server. */
const PORTS_PER_WORKER = 1000;
const FIRST_PORT = 20_000 + (Number(process.env.VITEST_POOL_ID ?? 0) % 12) * PORTS_PER_WORKER;
/** Two runs on one machine begin at different places in a range. */
let portCounter = process.pid * 97;

/** From below the range that the system hands out, so that nothing takes it while its server is down. */
export async function freePort() {
  for (;;) {
    const port = FIRST_PORT + (portCounter++ % PORTS_PER_WORKER);
    const probe = createServer().listen(port, '127.0.0.1');
    const isFree = await once(probe, 'listening').then(
      () => true,
      () => false,
    );
    if (isFree) return new Promise((resolve) => probe.close(() => resolve(port)));
  }
}

/** A process that is ready once it has printed `ready`. */
export function daemon(scope, [program, ...args], { ready, stopSignal = 'SIGKILL', ...options }) {
  let running;
  const service = {
    async start() {
      if (running) return;
      const child = spawn(program, args, { cwd: '/', env: { ...process.env, LC_ALL: 'C' }, ...options });
      running = { child, exited: once(child, 'exit') };
      let output = '';
      await new Promise((resolve, reject) => {
        for (const stream of [child.stdout, child.stderr]) {
          stream.on('data', (data) => {
            output = (output + data).slice(-4000);
            if (ready.test(output)) resolve();
          });
        }
        running.exited.then(() => reject(new Error(`${program} ended:\n${output}`)), reject);
      });
    },
    pid: () => running?.child.pid,
    async stop(signal = stopSignal) {
      const stopped = running;
      running = undefined;
      stopped?.child.kill(signal);
      await stopped?.exited;
    },
  };
  scope.defer(() => service.stop());
  return service;
}

/** A tar archive of what `initdb` made the first time. Unpacking it takes a tenth of the time of another `initdb`. */
let emptyCluster;

function createCluster(folder, user) {
  const options = { cwd: '/', maxBuffer: GiB, ...user };
  if (emptyCluster) return void execFileSync('tar', ['-xf', '-', '-C', folder], { ...options, input: emptyCluster });
  const flags = ['-D', folder, '-U', 'kiln', '-A', 'trust', '-E', 'UTF8', '--locale=C', '--no-sync'];
  execFileSync(postgresProgram('initdb'), flags, options);
  emptyCluster = execFileSync('tar', ['-cf', '-', '-C', folder, '.'], options);
}

/** `prepare` is given the data directory in place of `initdb`'s work, and a function that does that work. */
export async function startPostgres(scope, { prepare = (_, initialize) => initialize() } = {}) {
  const [folder, port] = [memoryDir(scope), await freePort()];
  // It refuses to run as root.
  const user = IS_ROOT ? { uid: 65534, gid: 65534 } : {};
  if (IS_ROOT) chownSync(folder, user.uid, user.gid);
  await prepare({ folder, user }, () => createCluster(folder, user));
  const argv = [postgresProgram('postgres'), '-D', folder, '-p', String(port), '-h', '127.0.0.1', '-k', '', '-F'];
  const service = daemon(scope, argv, { ready: /ready to accept/, stopSignal: 'SIGINT', ...user });
  await service.start();
  const urlOf = (database) => `postgresql://kiln:hunter2@127.0.0.1:${port}/${database}`;
  const query = async (url, text, values) => {
    const client = new pg.Client(url);
    await client.connect();
    return client.query(text, values).finally(() => client.end());
  };
  const newDatabase = async () => {
    const name = uniqueName();
    await query(urlOf('postgres'), `create database ${name}`);
    return urlOf(name);
  };
  return { ...service, port, query, newDatabase, urlOf };
}

export async function startRedis(scope) {
  const port = await freePort();
  const settings = [
    '--port',
    port,
    '--bind',
    '127.0.0.1',
    '--dir',
    tempDir(scope),
    '--databases',
    1000,
    '--appendonly',
    'yes',
    // So that no write waits in Redis's memory for a sync, where a kill would lose it.
    '--appendfsync',
    'no',
  ];
  const argv = ['redis-server', ...settings.map(String), '--requirepass', 'hunter2'];
  const service = daemon(scope, argv, { ready: /Ready to accept/, stopSignal: 'SIGTERM' });
  await service.start();
  let databases = 0;
  /** An empty database: its keys for a config, and a way to look into it. */
  const newDatabase = () => {
    const db = ++databases;
    const run = async (command) => {
      const redis = new Redis({ host: '127.0.0.1', port, db, password: 'hunter2' });
      return command(redis).finally(() => redis.disconnect());
    };
    return { keys: `host: 127.0.0.1, port: ${port}, db: ${db}, password: hunter2`, run };
  };
  return { ...service, port, newDatabase };
}
