import { execFileSync } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { chownSync, existsSync, lstatSync, readdirSync, readFileSync, statSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from 'vitest';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { ALL_SCHEMAS } from '../../../src/app/server/components/schemas.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { answersOf } from '../../formats/answers.ts';
import { beginRun } from '../../formats/begin-run.ts';
import { SECRET } from '../../formats/sample.ts';
import { finished, printed, publish, started } from '../../support/build-events.ts';
import { allRows, apiRequest } from '../../support/builds.ts';
import { ManualClock } from '../../support/clock.ts';
import { guardedServer } from '../../support/keys.ts';
import { IS_ROOT, kiln, PROJECT } from '../../support/processes.ts';
import { memoryDir, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { backUp, loseDatabases, queryFile, restore, run } from './helpers.ts';

const FIXTURES = join(PROJECT, 'test/formats/fixtures');

function loadFixture(format) {
  const dataDir = memoryDir();
  execFileSync('tar', ['-xzf', join(FIXTURES, format, 'data-folder.tar.gz'), '--no-same-owner', '-C', dataDir]);
  const record = JSON.parse(readFileSync(join(FIXTURES, format, 'data-folder.json'), 'utf8'));
  const serve = () => testServer({ dataDir, auth: true, clock: new ManualClock(record.savedAt) });
  return { dataDir, serve, ...record };
}

const listVersions = (dataDir) =>
  ['kiln', 'builds', 'logs'].flatMap((name) => queryFile(join(dataDir, `${name}.sqlite`), 'select * from kiln_schema'));

test('a backup of a server that is being written to has whole builds, its keys and its audit log', async () => {
  const server = await guardedServer();
  const key = server.keys.admin;
  const acknowledged = [];
  const record = async () => {
    const id = randomUUID();
    await publish(server, id, [started(), printed(`the log of ${id}\n`), finished()], { key });
    acknowledged.push(id);
  };
  await record();
  const file = join(tempDir(), 'backup');
  let isBackingUp = true;
  const backingUp = run('backup', '--data-dir', server.dataDir, file).finally(() => (isBackingUp = false));
  while (isBackingUp && acknowledged.length < 40) await record();
  expect(await backingUp).toMatchObject({ code: 0, stderr: '', stdout: expect.stringContaining('builds.sqlite') });
  expect(statSync(file).mode & 0o777).toBe(0o600);
  expect(readdirSync(join(file, '..'))).toEqual(['backup']);
  expect(execFileSync('tar', ['-tzf', file], { encoding: 'utf8' })).toMatch(/^kiln-backup.json\nbuilds.sqlite\n/);
  const { entries } = await server.admin.call(Access.method.listAuditLog, { action: 'backup' });
  expect(entries).toMatchObject([{ action: 'backup.create', target: file }]);
  // A restore refuses tables that are too new only if it knows their schema.
  expect(ALL_SCHEMAS.map(({ name }) => name)).toEqual(
    expect.arrayContaining(listVersions(server.dataDir).map(({ part }) => part)),
  );

  expect(await run('restore', '--data-dir', server.dataDir, file)).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('is in use by another process; stop its server first'),
  });
  const dataDir = join(memoryDir(), 'new/place');
  const { code, stdout } = await run('restore', '--data-dir', dataDir, file);
  expect([code, stdout]).toEqual([0, expect.stringMatching(/Purged every result.*\nThese keys work.*: admin, /)]);
  const restored = await testServer({ dataDir, auth: true });
  const whole = (await allRows(restored, '/builds', { key })).filter(({ state }) => state === 'succeeded');
  expect(whole.length).toBeGreaterThan(0);
  expect(whole.map(({ id }) => id).sort()).toEqual(acknowledged.slice(0, whole.length).sort());
  for (const { id } of whole)
    expect((await apiRequest(restored, `/builds/${id}/log`, { key })).text).toBe(`the log of ${id}\n`);
});

test('a backup goes through a pipe, and is made and restored with a config file', async () => {
  const server = await guardedServer();
  await server.drain();
  const config = join(tempDir(), 'server.yml');
  writeFileSync(config, formatDefaultConfig({ dataDir: server.dataDir, auth: true, slots: 0, runnerSlots: 0 }));
  const dataDir = memoryDir();
  const script = `set -o pipefail; "$@" backup --config ${config} - | "$@" restore --json --data-dir ${dataDir} -`;
  const { code, stdout } = await kiln([], { wrapper: ['bash', '-c', script, 'bash'] }).exited;
  expect([code, JSON.parse(stdout).databases]).toEqual([0, ['builds.sqlite', 'kiln.sqlite', 'logs.sqlite']]);
  const restored = await testServer({ dataDir, auth: true });
  expect((await apiRequest(restored, '/builds', { key: server.keys.read })).status).toBe(200);

  const restoring = kiln(['restore', '--config', config, '-']);
  restoring.child.stdin.end(await backUp(dataDir));
  expect(await restoring.exited).toMatchObject({ code: 0, stdout: expect.stringContaining(` in ${server.dataDir},`) });
});

test('a backup that fails says why, and leaves the earlier one', async () => {
  const { dataDir } = loadFixture('6');
  const directory = tempDir();
  const file = join(directory, 'backup');
  writeFileSync(file, 'earlier');
  const closedPipe = kiln(['backup', '--data-dir', dataDir, '-']);
  closedPipe.child.stdout.destroy();
  expect(await closedPipe.exited).toMatchObject({ code: 1, stderr: expect.stringContaining('EPIPE') });
  writeFileSync(join(dataDir, 'builds.sqlite'), 'not a database '.repeat(100));
  const failures = await Promise.all([
    run('backup', '--data-dir', dataDir, file),
    run('backup', '--data-dir', dataDir, join(dataDir, 'kiln.sqlite')),
    run('backup', '--data-dir', directory, file),
  ]);
  expect(failures.map(({ code, stderr }) => [code, stderr])).toEqual([
    [1, expect.stringMatching(/^kiln: cannot back up .*builds.sqlite: file is not a database\n$/)],
    [1, expect.stringContaining("has the name of one of the server's files")],
    [1, expect.stringContaining("it has none of Kiln's databases")],
  ]);
  expect([readdirSync(directory), readFileSync(file, 'utf8')]).toEqual([['backup'], 'earlier']);
});

test("the first format's tables are not upgraded, and give the same answers", async () => {
  const { dataDir, serve, names, answers } = loadFixture('1');
  const versions = listVersions(dataDir);
  const restored = await restore(await backUp(dataDir), dataDir, { keepsQueue: true });
  expect(restored).toMatchObject({ purges: { hasPurgedAll: false }, hasMovedStore: false });
  expect(listVersions(dataDir)).toEqual(versions);
  expect(await answersOf(await serve(), names)).toMatchObject(answers);
});

test('a store of the first format is set aside if the purges are lost, since its release would serve it', async () => {
  const { dataDir } = loadFixture('1');
  const archive = await backUp(dataDir);
  loseDatabases(dataDir);
  const { replacedDir } = await restore(archive, dataDir);
  expect([existsSync(join(dataDir, 'store')), readdirSync(replacedDir)]).toEqual([false, ['store']]);
});

test("every page, a running build's requests and the secrets come back when the databases were lost", async () => {
  const { dataDir, serve, names, answers } = loadFixture('6');
  const archive = await backUp(dataDir);
  loseDatabases(dataDir);
  await restore(archive, dataDir, { keepsQueue: true });
  queryFile(join(dataDir, 'builds.sqlite'), "delete from kiln_purges where kind = 'all' returning kind");
  const server = await serve();
  expect(await answersOf(server, names)).toMatchObject(answers);
  const { assignment } = await beginRun(server.connect({ credentials: { token: names.key } }));
  expect(assignment).toMatchObject({ invocationId: names.runs[1], secrets: { DEPLOY: SECRET } });
});

test.runIf(IS_ROOT)("root gives what it restores to the server's user", async () => {
  const NOBODY = 65534;
  const { dataDir } = loadFixture('6');
  execFileSync('chown', ['-R', `${NOBODY}:${NOBODY}`, dataDir]);
  const archive = await backUp(dataDir);
  const [missing, prepared] = [join(tempDir(), 'new'), tempDir()];
  chownSync(prepared, 1234, 5678);
  for (const [path, owner] of [
    [dataDir, `${NOBODY}:${NOBODY}`],
    [missing, `${NOBODY}:${NOBODY}`],
    [prepared, '1234:5678'],
  ]) {
    await restore(archive, path);
    const stats = ['.', ...readdirSync(path, { recursive: true })].map((name) => lstatSync(join(path, name)));
    expect(new Set(stats.map(({ uid, gid }) => `${uid}:${gid}`))).toEqual(new Set([owner]));
    expect(statSync(join(path, 'builds.sqlite-key')).mode & 0o777).toBe(0o600);
  }
});
