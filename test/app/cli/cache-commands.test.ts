import { chmodSync, mkdirSync, readFileSync, readlinkSync, statSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { beforeAll, expect, test } from 'vitest';
import { MiB } from '../../../src/lib/units.ts';
import { formatDigest } from '../../../src/protocol/digest.ts';
import { ActionResultSchema } from '../../../src/protocol/proto/reapi.ts';
import { blob, expectBytes } from '../../support/blobs.ts';
import { file, link, message, tree } from '../../support/client.ts';
import { kiln, ON_A_TERMINAL } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { freePort } from '../../support/services.ts';

const scope = suiteScope();
let server;
beforeAll(async () => {
  server = await testServer({ scope });
});

const start = (args, options) => kiln(args, { env: { KILN_REMOTE: server.grpcUrl }, ...options });
const run = (...args) => start(args).exited;
const json = async (...args) => JSON.parse((await run(...args, '--json')).stdout);
const failureWith = (text) => expect.objectContaining({ code: 1, stdout: '', stderr: expect.stringContaining(text) });
const formatBlobDigest = ({ digest }) => formatDigest(digest);

test("capabilities prints a table or protobuf JSON, and accepts bgd's http:// addresses", async () => {
  expect((await run('capabilities', '--remote', server.grpcUrl.replace('grpc', 'http'))).stdout).toMatch(
    /^Remote execution +yes$/m,
  );
  expect((await json('capabilities')).cacheCapabilities.digestFunctions).toContain('SHA256');
});

test('cas uploads and downloads small and large files', async () => {
  const dir = tempDir();
  const contents = [blob(''), blob(10), blob(5 * MiB)];
  const paths = contents.map((_, n) => join(dir, `file ${n}`));
  for (const [n, path] of paths.entries()) writeFileSync(path, contents[n].data);
  expect(await json('cas', 'upload-file', '--verify', ...paths)).toEqual(
    paths.map((path, n) => ({ digest: formatBlobDigest(contents[n]), path })),
  );
  const pairs = contents.flatMap((each, n) => [formatBlobDigest(each), join(dir, 'new', String(n))]);
  expect(await run('cas', 'download-file', '--verify', ...pairs)).toMatchObject({ code: 0, stderr: '' });
  for (const [n, { data }] of contents.entries()) expectBytes(readFileSync(join(dir, 'new', String(n))), data);
});

test('cas keeps modes, symlinks and empty directories, and computes the canonical root digest', async () => {
  const source = tempDir();
  const copy = join(tempDir(), 'copy');
  mkdirSync(join(source, 'sub/empty'), { recursive: true });
  for (const name of ['😀', '～', 'sub/run']) writeFileSync(join(source, name), name);
  chmodSync(join(source, 'sub/run'), 0o755);
  symlinkSync('../nowhere', join(source, 'sub/link'));
  const sub = { empty: {}, link: link('../nowhere'), run: file('sub/run', { isExecutable: true }) };
  const root = formatBlobDigest(tree({ sub, '～': '～', '😀': '😀' }));
  expect((await run('cas', 'upload-dir', source)).stdout).toBe(`${root}\n`);
  for (const _ of ['new', 'over itself'])
    expect((await run('cas', 'download-dir', root, copy, '--verify')).code).toBe(0);
  expect([statSync(join(copy, 'sub/run')).mode & 0o100, readlinkSync(join(copy, 'sub/link'))]).toEqual([
    0o100,
    '../nowhere',
  ]);
  expect((await json('cas', 'upload-dir', copy)).digest).toBe(root);
});

test('a failed download keeps the existing file, and a tree cannot write outside its directory', async () => {
  const dir = tempDir();
  writeFileSync(join(dir, 'kept'), 'kept');
  expect(await run('cas', 'download-file', formatBlobDigest(blob(9)), join(dir, 'kept'))).toEqual(
    failureWith('not in'),
  );
  const climbing = tree({ '..': { kept: 'overwritten' } });
  await server.client.put(...climbing.blobs);
  expect(await run('cas', 'download-dir', formatBlobDigest(climbing), join(dir, 'inner'))).toEqual(failureWith('".."'));

  symlinkSync(dir, join(dir, 'inner'));
  const throughLink = tree({ inner: { kept: 'overwritten' } });
  await server.client.put(...throughLink.blobs);
  await run('cas', 'download-dir', formatBlobDigest(throughLink), dir);
  expect(readFileSync(join(dir, 'kept'), 'utf8')).toBe('kept');
});

test.runIf(process.platform === 'linux')('a transfer shows a progress bar on a terminal', async () => {
  const path = join(tempDir(), 'large');
  writeFileSync(path, blob(8 * MiB).data);
  expect((await start(['cas', 'upload-file', path], { wrapper: ON_A_TERMINAL }).exited).stdout).toMatch(
    /Uploading \[.*\] .* of 8 MiB/,
  );
});

test('action-cache writes a result from the CAS, in one instance, and reads it', async () => {
  const action = formatBlobDigest(blob(20));
  const output = blob(5);
  const result = message(ActionResultSchema, { outputFiles: [{ path: 'a\x1b[2Jb', digest: output.wire }] });
  await server.client.put(result, output);
  const inCi = ['action-cache', '--instance-name', 'ci'];
  expect((await run(...inCi, 'update', action, formatBlobDigest(result))).code).toBe(0);
  expect((await json(...inCi, 'get', action)).outputFiles[0].digest.hash).toBe(output.digest.hash);
  const { stdout } = await run(...inCi, 'get', action);
  expect([stdout.includes(formatBlobDigest(output)), stdout.includes('\x1b')]).toEqual([true, false]);
  expect(await run('action-cache', 'get', action)).toEqual(failureWith('no cached result'));
});

test('logstream read prints data as soon as logstream write sends it', async () => {
  const { name, writeResourceName } = await json('logstream', 'create', 'nightly');
  const writer = start(['logstream', 'write', '--wait-for-reader', writeResourceName]);
  const reader = start(['logstream', 'read', name]);
  writer.child.stdin.write('first\n');
  await reader.printed(/first\n/);
  writer.child.stdin.end('last\n');
  expect([await writer.exited, await reader.exited]).toMatchObject([{ code: 0 }, { code: 0, stdout: 'first\nlast\n' }]);
  expect(await json('logstream', 'read', name, '--offset', '6')).toEqual({ offset: 6, text: 'last\n' });
});

test.each([
  ['is full', 'x'.repeat(300_000), (writer) => writer.stdin.end(), 'log-size'],
  ['is interrupted', 'x'.repeat(10), (writer) => writer.kill('SIGINT'), 'interrupted'],
])('logstream write finishes a stream that %s', async (_, text, end, problem) => {
  const remote = ['--remote', (await testServer({ limit: { logSize: 1000 } })).grpcUrl];
  const { name, writeResourceName } = await json('logstream', 'create', 'nightly', ...remote);
  const writer = start(['logstream', 'write', writeResourceName, ...remote]);
  const reader = start(['logstream', 'read', name, ...remote]);
  writer.child.stdin.write(text);
  await reader.printed(/x/);
  end(writer.child);
  expect([await writer.exited, (await reader.exited).stdout]).toEqual([failureWith(problem), text.slice(0, 1000)]);
});

test.each([
  [['cas', 'upload-file', '/dev/null/a'], '/dev/null/a'],
  [['cas', 'upload-dir', '/nowhere'], 'no such directory'],
  [['cas', 'download-file', 'abc/1', 'a'], 'the digest'],
  [['cas', 'download-file', formatBlobDigest(blob(1))], 'a path after it'],
  [['capabilities', '--auth-token', '/nowhere'], '/nowhere'],
  [['capabilities', '--remote', 'ftp://a'], 'ftp://a'],
])('%j prints an error with no stack trace', async (args, text) => {
  const result = await run(...args);
  expect([result, result.stderr.includes('    at ')]).toEqual([failureWith(text), false]);
});

test('doctor reports on this host, and on a server that it is given', async () => {
  const doctor = (remote) => run('doctor', '--json', '--data-dir', tempDir(), '--remote', remote);
  const findings = JSON.parse((await doctor(server.grpcUrl)).stdout);
  expect(findings.filter(({ status }) => status === 'FAIL')).toEqual([]);
  expect(findings.map(({ subject }) => subject)).toEqual(
    expect.arrayContaining(['Node', 'Sandbox', 'Limits', 'Server', 'Caller']),
  );
  const { code, stdout } = await doctor(`127.0.0.1:${await freePort()}`);
  expect([code, JSON.parse(stdout).at(-1)]).toMatchObject([
    1,
    { status: 'FAIL', mend: expect.stringContaining('address') },
  ]);
});

test.runIf(process.platform === 'linux')('doctor says what to install for each kind of workspace', async () => {
  const { stdout } = await kiln(['doctor', '--json', '--data-dir', tempDir()], { env: { PATH: tempDir() } }).exited;
  const warning = (detail, mend) => ({
    status: 'warn',
    detail: expect.stringMatching(detail),
    mend: expect.stringMatching(mend),
  });
  expect(Object.fromEntries(JSON.parse(stdout).map((finding) => [finding.subject, finding]))).toMatchObject({
    'Recycled workspaces': warning(/lacks bash, git$/, /^run `apt install bash git`$/),
    Snapshots: warning(/lacks runc, nbdfuse.*lacks criu$/, /apt install runc libnbd-bin .* util-linux`.*CRIU 4\.2/),
    ...(process.arch === 'x64' && {
      'Virtual machines': warning(/lacks qemu-system-x86_64, /, /apt install qemu-system-x86 .*bubblewrap/),
    }),
    Images: warning(/lacks skopeo, umoci$/, /apt install skopeo umoci/),
  });
});

test.each(['capabilities', 'cas', 'action-cache', 'execute', 'operation', 'logstream', 'key', 'doctor'])(
  'the help of %s has examples',
  async (command) => expect((await run(command, '--help')).stdout).toMatch(new RegExp(`Examples:\n.*kiln ${command}`)),
);
