import { chmodSync, existsSync, writeFileSync } from 'node:fs';
import { request } from 'node:http';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { configFromFlags } from '../../../src/app/config/server-config.ts';
import { SqliteHandle } from '../../../src/lib/db/sqlite-driver.ts';
import { snapshotOf } from '../../support/disk.ts';
import { kiln, plainUser } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';

async function expectRefusal(flags, cause, options) {
  const args = ['server', 'start', '--data-dir', tempDir(), '--port', '0', '--http-port', '0', ...flags];
  const { code, stdout, stderr } = await kiln(args, options).exited;
  expect({ code, stdout, lines: stderr.trimEnd().split('\n') }).toEqual({
    code: 1,
    stdout: '',
    lines: [expect.stringMatching(cause)],
  });
}

describe('start-up fails with one clear line', () => {
  test.each([
    ['--port', 'grpcUrl'],
    ['--http-port', 'httpUrl'],
  ])('when %s is taken', async (flag, url) => {
    const { port } = new URL((await testServer())[url]);
    await expectRefusal(
      [flag, port],
      `^kiln: cannot listen on 127.0.0.1:${port}: the port is taken; choose another with ${flag}$`,
    );
  });

  test('when the data directory is not writable, or is a file', async () => {
    const dir = tempDir();
    writeFileSync(join(dir, 'file'), '');
    chmodSync(dir, 0o555);
    const user = plainUser();
    await expectRefusal(['--data-dir', dir], `${dir}: it is not writable`, { user });
    await expectRefusal(['--data-dir', join(dir, 'below')], 'it is not writable', { user });
    await expectRefusal(['--data-dir', join(dir, 'file')], 'it is not a directory');
  });

  test('when another server has the data directory', async () => {
    await expectRefusal(['--data-dir', (await testServer()).dataDir], 'another Kiln process is using it');
  });

  test('when a newer Kiln wrote the data directory, which is left untouched', async () => {
    const { dataDir, drain } = await testServer();
    await drain();
    writeFileSync(join(dataDir, 'kiln-format'), 'data folder 2\n');
    const before = snapshotOf(dataDir);
    await expectRefusal(['--data-dir', dataDir], 'a newer Kiln wrote it');
    expect(snapshotOf(dataDir)).toEqual(before);
  });

  test('when the database is newer, or is no database', async () => {
    const { dataDir, drain } = await testServer();
    await drain();
    const path = join(dataDir, 'kiln.sqlite');
    const database = new SqliteHandle(path);
    database.exec('update kiln_schema set version = 99');
    database.close();
    await expectRefusal(['--data-dir', dataDir], 'a newer Kiln wrote the database');
    writeFileSync(path, 'something else entirely');
    await expectRefusal(['--data-dir', dataDir], 'kiln.sqlite: file is not a database');
  });

  test.each([
    [['--port', '70000'], '--port.*from 0 to 65535'],
    [['--max-size', 'lots'], '--max-size.*a size such as'],
    [['--max-size', '1M'], 'at least 16 MiB'],
    [['--limit', 'speed=1'], 'not one of the limits batch-size'],
    [['--limit', 'batch-size=4M'], 'batch-size can be at most'],
    [['--limit', 'attempts=0'], 'more than 0'],
  ])('for the flags %j', (flags, cause) => expectRefusal(flags, cause));
});

test('an address other than loopback needs --allow-insecure', () => {
  for (const host of ['0.0.0.0', '::', '192.0.2.1', 'build.example']) {
    expect(() => configFromFlags({ host })).toThrow('--allow-insecure');
    expect(configFromFlags({ host, allowInsecure: true }).channels[0].address.host).toBe(host);
  }
  expect(['127.0.0.2', '[::1]', 'localhost'].map((host) => configFromFlags({ host }).channels[0].address.host)).toEqual(
    ['127.0.0.2', '::1', 'localhost'],
  );
});

test("with no --data-dir, the data goes in the user's own directory, and the banner has the public URL", async () => {
  const home = tempDir();
  const args = ['server', 'start', '--port', '0', '--http-port', '0', '--slots', '0'];
  const server = kiln([...args, '--public-url', 'https://kiln.example'], { env: { HOME: home, XDG_DATA_HOME: '' } });
  await server.printed(/# +Worker/);
  expect(server.stdout).toMatch(/is ready.*Web +https:\/\/kiln\.example \(listening at http:\/\/127\.0\.0\.1:\d+\)/s);
  expect(existsSync(join(home, '.local/share/kiln/kiln-format'))).toBe(true);
});

test('the HTTP port serves probes and metrics, but not to a page from another site', async () => {
  const { httpUrl } = await testServer({ httpHost: ['kiln.example'] });
  const status = (path, headers) =>
    new Promise((resolve) => request(httpUrl + path, { headers }, (reply) => resolve(reply.resume().statusCode)).end());
  expect(await (await fetch(`${httpUrl}/metrics`)).text()).toMatch(/^kiln_store_bytes \d+$/m);
  for (const path of ['/healthz', '/readyz']) expect(await status(path, { host: 'probe.example' })).toBe(200);
  expect(await status('/metrics', { host: 'kiln.example:80', origin: 'http://kiln.example:80' })).toBe(200);
  expect(await status('/metrics', { host: 'other.example' })).toBe(403);
  expect(await status('/metrics', { origin: 'https://other.example' })).toBe(403);
});
