import { execFile } from 'node:child_process';
import { cpSync, readFileSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { Redis } from 'ioredis';
import { expect, test } from 'vitest';
import { Access } from '../../../src/protocol/proto/access.ts';
import { cacheResult } from '../../app/backup/helpers.ts';
import { blob } from '../../support/blobs.ts';
import { finished, printed, publish, started } from '../../support/build-events.ts';
import { apiRequest, digestText } from '../../support/builds.ts';
import { createKey } from '../../support/keys.ts';
import { KILN, kiln, PROJECT } from '../../support/processes.ts';
import { areServed, purge } from '../../support/purges.ts';
import { tempDir, thisTest } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith, postgresProgram } from '../../support/tools.ts';
import { startFleetServices } from './services.ts';

/** Returns the block of commands in docs/backups.md that has this text. */
function findCommands(text) {
  const page = readFileSync(join(PROJECT, 'docs/backups.md'), 'utf8');
  return [...page.matchAll(/```sh\n(.*?)```/gs)].map(([, block]) => block).find((block) => block.includes(text));
}

/** Starts a replica in this process. A config reads its variables as it is parsed, before the first `await`. */
function startReplica(config, env) {
  const earlier = Object.keys(env).map((name) => [name, process.env[name]]);
  Object.assign(process.env, env);
  const starting = testServer({ config, host: '127.0.0.1', port: 0, httpPort: 0 });
  for (const [name, value] of earlier) {
    if (value === undefined) delete process.env[name];
    else process.env[name] = value;
  }
  return starting;
}

describeWith(['PostgreSQL', 'Redis', 'seaweedfs'], 'deploy/fleet.yml', () => {
  test('is backed up and restored with the commands of the docs, and no purged result comes back', async () => {
    const { postgres, redis, s3, env } = await startFleetServices(thisTest);
    const cwd = tempDir();
    const config = join(cwd, 'fleet.yml');
    cpSync(join(PROJECT, 'deploy/fleet.yml'), config);
    writeFileSync(join(cwd, 'kiln'), `#!/bin/sh\nexec ${KILN.join(' ')} "$@"\n`, { mode: 0o755 });
    const PATH = [cwd, dirname(postgresProgram('pg_dump')), process.env.PATH].join(':');
    const shell = (commands, more) =>
      promisify(execFile)('sh', ['-ec', commands], { cwd, env: { ...process.env, ...env, PATH, ...more } });
    const key = await createKey(['--config', config], 'admin', { env });
    const serve = async (url) => {
      const replica = await startReplica(readFileSync(config, 'utf8'), { ...env, KILN_DATABASE_URL: url });
      return { ...replica, client: replica.connect({ credentials: { token: key } }) };
    };
    const cache = new Redis({ host: '127.0.0.1', port: redis.port, password: 'hunter2' });
    thisTest.defer(() => cache.disconnect());

    const first = await serve(env.KILN_DATABASE_URL);
    const { client } = first;
    const [poisoned, clean] = [await cacheResult(client), await cacheResult(client)];
    const [kept, cleanedUp, later] = ['kept', 'cleaned up', 'later'].map((text) => blob(text.repeat(1000)));
    await client.put(kept, cleanedUp);
    await publish(first, 'a-build', [started(), printed('its log\n'), finished()], { key });
    const { secret: leaked } = await client.call(Access.method.createKey, { name: 'leaked', role: 'write' });
    await shell(findCommands('pg_dump '));
    const redisBackup = await Promise.all(
      (await cache.keys('action-cache.*')).map(async (name) => [name, await cache.getBuffer(name)]),
    );
    await purge(client, 'entry', digestText(poisoned));
    await client.call(Access.method.revokeKey, { idOrName: 'leaked' });
    await client.put(later);
    const { hash, size } = cleanedUp.digest;
    await s3.admin.deleteObject({ Bucket: env.KILN_S3_BUCKET, Key: `${hash}_${size}` });
    expect(await kiln(['restore', '--external', '--config', config], { env }).exited).toMatchObject({
      code: 1,
      stderr: expect.stringContaining('is in use; stop every replica first'),
    });
    await first.drain();

    // The old database can still be read, so only what was purged is a miss.
    const [exact, lost, forgotten] = await Promise.all([1, 2, 3].map(() => postgres.newDatabase()));
    // Its URL is given in a form that a config takes, with a driver's name and a slash in the password.
    const OLD_DATABASE_URL = env.KILN_DATABASE_URL.replace('://', '+psycopg2://').replace('@', '/x@');
    await shell(findCommands('--replaced'), { KILN_DATABASE_URL: exact, OLD_DATABASE_URL });
    const second = await serve(exact);
    expect(await areServed(second.client, poisoned, clean)).toEqual([false, true]);
    expect((await apiRequest(second, '/builds/a-build/log', { key })).text).toBe('its log\n');
    expect((await apiRequest(second, '/builds', { key: leaked })).status).toBe(401);
    expect(await Promise.all([kept, cleanedUp, later].map((one) => second.client.has(one)))).toEqual([
      true,
      false,
      true,
    ]);
    await second.drain();

    // Nobody runs `kiln restore`, and the marker in Redis shows that a purge is missing.
    const [pgRestore, kilnRestore] = findCommands('--replaced').split('\n');
    await shell(pgRestore, { KILN_DATABASE_URL: forgotten });
    const third = await serve(forgotten);
    expect(await areServed(third.client, poisoned, clean)).toEqual([false, false]);
    await third.drain();

    // Redis goes back to the backup too, and the old database is lost, so nothing remembers the purge.
    await cache.flushall();
    await cache.mset(...redisBackup.flat());
    const { stdout } = await shell(`${pgRestore}\n${kilnRestore.replace(/ --replaced .*/, '')}`, {
      KILN_DATABASE_URL: lost,
    });
    expect(stdout).toMatch(/Purged every result.*\nThese keys work.*: admin, leaked\./);
    const fourth = await serve(lost);
    expect(await areServed(fourth.client, poisoned, clean, await cacheResult(fourth.client))).toEqual([
      false,
      false,
      true,
    ]);

    // With only Redis restored, the database still has the purge.
    expect(await areServed((await serve(exact)).client, poisoned, clean)).toEqual([false, true]);
  });
});
