import { existsSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { beforeAll, expect, test } from 'vitest';
import { mutualTls } from '../../support/certificates.ts';
import { request } from '../../support/http.ts';
import { kiln } from '../../support/processes.ts';
import { suiteScope, tempDir, thisTest } from '../../support/scope.ts';
import { freePort } from '../../support/services.ts';
import { describeWith } from '../../support/tools.ts';
import { listDocumentedBlocks, pastingWorkspace, uncomment } from './pasting.ts';

const IS_FULL = process.env.KILN_TEST_FULL === '1';
/** Where each role's actions run with its own lines, on a server that has a worker. */
const PLACES = { read: 'locally', execute: 'remotely', write: 'remotely', admin: 'remotely' };
const PATIENCE_MS = 300_000;
const ROLES = Object.keys(PLACES);
const TLS_ROLES = IS_FULL ? ROLES : ['read', 'execute'];

async function succeed(args, options) {
  const result = await kiln(args, options).exited;
  expect(result.code, result.stderr).toBe(0);
  return result;
}

async function printBazelrc({ grpcUrl }, major, ...flags) {
  return (await succeed(['bazelrc', '--remote', grpcUrl, '--bazel-version', String(major), ...flags])).stdout;
}

/** Returns what a route of the web UI answers. `client` has the TLS files, if the server needs them. */
async function readApi({ httpUrl, client = {} }, path, { key, ...params }) {
  const [ca, cert, privateKey] = [client.serverCert, client.clientCert, client.clientKey].map(
    (file) => file && readFileSync(file),
  );
  const options = { ca, cert, key: privateKey, headers: key ? { authorization: `Bearer ${key}` } : {} };
  const { status, text } = await request(`${httpUrl}/api${path}?${new URLSearchParams(params)}`, options);
  return status === 200 ? JSON.parse(text) : { status, text };
}

/** Starts a server as an operator does. It keeps all that the server prints, and `kiln key create` for each role. */
async function startServer(scope, flags, roles = []) {
  const dataDir = tempDir(scope);
  const ports = ['--port', String(await freePort()), '--http-port', String(await freePort())];
  const start = () => kiln(['server', 'start', '--data-dir', dataDir, ...ports, '--slots', '1', ...flags], { scope });
  let running = start();
  const banner = await running.printed(/is ready.*execution_log_compact_file|is ready.*upload_strategy/s);
  const keys = {};
  const lines = {};
  for (const role of roles) {
    const { stdout, stderr } = await succeed(['key', 'create', role, '--role', role, '--data-dir', dataDir], { scope });
    keys[role] = stdout.trim();
    lines[role] = stderr.replaceAll('KEY', keys[role]);
  }
  return {
    banner,
    grpcUrl: /gRPC +(\S+)/.exec(banner)[1],
    httpUrl: /Web +(\S+)/.exec(banner)[1],
    keys,
    lines,
    stop: () => running.child.kill('SIGTERM') && running.exited,
    startAgain() {
      running = start();
      return running.printed(/is ready/);
    },
  };
}

/** Builds with the lines, and checks that they cause no warning, and that the server has recorded the build. */
async function paste(workspace, lines, { server, role, ...options }) {
  const build = await workspace.build(lines, options);
  expect(build.warnings.filter((line) => !workspace.usualWarnings.includes(line))).toEqual([]);
  expect(build.printed).not.toMatch(/kiln_[0-9a-f]{12}_/);
  const read = (path, params) => readApi(server, `/builds/${build.id}${path}`, { key: server.keys[role], ...params });
  await expect.poll(() => read('')).toMatchObject({ state: 'succeeded', ...(role && { caller: `key:${role}` }) });
  return { ...build, read };
}

/** Points a documented block at a server of the test's, and gives it a credential and the server's CA. */
function adaptBlock(text, { grpcUrl, httpUrl, keys, client }) {
  const helper = join(tempDir(), 'helper');
  const answer = JSON.stringify({ headers: { authorization: [`Bearer ${keys.execute}`] } });
  writeFileSync(helper, `#!/bin/sh\ncat >/dev/null\necho '${answer}'\n`, { mode: 0o755 });
  const lines = text
    .replace(/(grpcs?:\/\/(?:KEY@)?)[^\s/]+/g, `$1${new URL(grpcUrl).host}`)
    .replace(/(--bes_results_url=)https?:\/\/[^\s/]+/g, `$1${httpUrl}`)
    .replace(/(--credential_helper=)\S+/g, `$1localhost=${helper}`)
    .replaceAll('KEY', keys.execute);
  expect(lines, 'a block must not send Bazel to another host').not.toMatch(/--remote_\w+=https?:/);
  return client ? `${lines}build --tls_certificate=${client.serverCert}\n` : lines;
}

describeWith(['openssl'], 'the lines that Kiln prints and documents', () => {
  const scope = suiteScope();
  /** Each installed version of Bazel has one server for all of its tests. The values start it on first use. */
  const workspaces = new Map();
  let open;
  let anonymous;
  let plain;
  let secure;
  let mutual;
  let certificates;

  beforeAll(async () => {
    certificates = mutualTls(scope);
    const { tlsCert, tlsKey } = certificates.server;
    [open, anonymous, plain, secure, mutual] = await Promise.all([
      startServer(scope, []),
      startServer(scope, ['--auth', '--anonymous-role', 'read', '--slots', '0']),
      startServer(scope, ['--auth'], [...ROLES, 'worker']),
      startServer(scope, ['--auth', '--tls-cert', tlsCert, '--tls-key', tlsKey], TLS_ROLES),
      startServer(scope, ['--auth', '--slots', '0', ...certificates.serverArgs], ['read']),
    ]);
    for (const server of [secure, mutual]) server.client = certificates.client;
  }, PATIENCE_MS);

  for (const major of [4, 7, 8, 9]) {
    describeWith([major === 4 ? 'bazel' : `bazel-${major}`], `with Bazel ${major}`, () => {
      let starting;
      let workspace;
      workspaces.set(major, () => (starting ??= pastingWorkspace(major, scope)));

      beforeAll(async () => {
        workspace = await workspaces.get(major)();
      }, PATIENCE_MS);

      test.each([...ROLES.map((role) => [role, 'without']), ...TLS_ROLES.map((role) => [role, 'with'])])(
        'from `kiln key create` work for the role %s %s TLS, and the build has its tests and timing',
        async (role, tls) => {
          const server = tls === 'with' ? secure : plain;
          const { ran, read, source } = await paste(workspace, server.lines[role], { server, role });
          expect(ran).toBe(PLACES[role]);
          expect((await read('/test-cases', { label: '//tiny:check' })).rows).toMatchObject([{ name: source }]);
          expect(await read('/timing')).toMatchObject({ profile: expect.anything() });
          expect(JSON.stringify(await read(''))).not.toContain(server.keys[role]);
        },
      );

      test('from the banner work with any key, and a reader hits what a writer cached', async () => {
        const pasteAs = (role, lines, source) =>
          paste(workspace, lines.replaceAll('KEY', plain.keys[role]), { server: plain, role, source });
        const { ran, source } = await pasteAs('write', uncomment(plain.banner, /--remote_upload/));
        expect(ran).toBe('locally');
        // Another source in between makes Bazel forget its own result.
        expect((await pasteAs('worker', plain.banner)).ran).toBe('locally');
        expect((await pasteAs('read', plain.banner, source)).ran).toBe('cached');
      });

      test('from the banner work for a caller with no key', async () => {
        expect((await paste(workspace, anonymous.banner, { server: anonymous })).ran).toBe('locally');
        for (const role of IS_FULL ? ['execute', 'write'] : []) {
          const server = await startServer(thisTest, ['--auth', '--anonymous-role', role]);
          expect((await paste(workspace, server.banner, { server })).ran).toBe('remotely');
        }
      });

      test('from `kiln bazelrc` work with a bearer token over mutual TLS, and not without a certificate', async () => {
        const tokenFile = join(tempDir(), 'token');
        writeFileSync(tokenFile, `${mutual.keys.read}\n`);
        const lines = await printBazelrc(mutual, major, '--auth-token', tokenFile, ...certificates.clientArgs);
        expect(lines.includes('--bes_header="authorization=Bearer')).toBe(major > 4);
        await paste(workspace, lines, { server: mutual, role: 'read' });
        const bare = `${lines.replace(/.*--tls_client_certificate.*/, '')}build --bes_backend= --remote_retries=0`;
        // Bazel 7 goes on without the cache, and the others fail.
        const { printed, message } = await workspace.build(bare).catch((error) => error);
        expect(printed ?? message).toMatch(/SSL|UNAVAILABLE|UNKNOWN/);
      });

      test('from the documentation work', async () => {
        const blocks = listDocumentedBlocks().filter(({ text }) => major > 4 || !/^# For Bazel 7/m.test(text));
        expect(blocks.map(({ page }) => page)).toEqual(expect.arrayContaining(['README.md', 'docs/bazel.md']));
        const texts = blocks.map(({ text }) => text);
        const isWhole = (text) => /^build --bes_backend|grpcs:/m.test(text);
        // The blocks that only add a flag are pasted together, after the banner.
        const additions = [open.banner, ...texts.filter((text) => !isWhole(text))].join('');
        for (const text of [additions, ...texts.filter(isWhole)]) {
          const target = text.includes('grpcs:') ? { server: secure, role: 'execute' } : { server: open };
          const lines = adaptBlock(text, target.server);
          if (lines.includes('--bes_backend')) await paste(workspace, lines, target);
          else await workspace.build(lines);
        }
      });
    });
  }

  test.for(IS_FULL ? [0, 1] : [0])(
    'let builds outlast a restart of the server, with a cache and with remote execution',
    { timeout: PATIENCE_MS },
    async (turn, { skip }) => {
      skip(workspaces.size === 0);
      const builds = [];
      for (const [major, getWorkspace] of workspaces) {
        const role = (major + turn) % 2 === 0 ? 'read' : 'execute';
        const lines = await printBazelrc(plain, major, '--api-key', plain.keys[role]);
        builds.push({ role, lines, workspace: await getWorkspace(), gate: tempDir() });
      }
      const finished = Promise.all(
        builds.map(({ workspace, lines, role, gate }) =>
          paste(workspace, lines, { server: plain, role, command: ['build', '//tiny:after_gate'], source: gate }),
        ),
      );
      const haveStarted = () => builds.every(({ gate }) => existsSync(join(gate, 'started')));
      await Promise.race([finished, expect.poll(haveStarted).toBe(true)]);
      await plain.stop();
      for (const { gate } of builds) writeFileSync(join(gate, 'open'), '');
      // This is the outage itself. It is longer than the 3 s for which Bazel retries by default.
      await sleep(4000);
      await plain.startAgain();
      expect((await finished).map(({ ran }) => ran)).toEqual(builds.map(({ role }) => PLACES[role]));
    },
  );
});
