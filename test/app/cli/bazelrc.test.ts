import { execFileSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, test } from 'vitest';
import { configFromFile, configFromFlags } from '../../../src/app/config/server-config.ts';
import { describeLocalSetup, formatBannerLines } from '../../../src/app/server/bazel/local-setup.ts';
import { formatBazelrc } from '../../../src/builds/bazelrc/lines.ts';
import { api } from '../../support/builds.ts';
import { request } from '../../support/http.ts';
import { guardedServer } from '../../support/keys.ts';
import { casOver } from '../../support/parts.ts';
import { kiln, ON_A_TERMINAL } from '../../support/processes.ts';
import { tempDir } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, serverWithClosedInstance, testServer, validConfig } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

/* test/system/clients/bazel-lines.test.ts gives the usual lines to Bazel. These tests cover how they are chosen. */

const GRPC = 'grpc://127.0.0.1:50051';
const listFlags = (lines) => lines.filter((line) => line.startsWith('build ')).map((line) => line.slice(6));
const getBannerFlags = (config, url = GRPC) => listFlags(formatBannerLines(config, describeLocalSetup(config, url)));

describe('the banner', () => {
  const executing = (name, more = '') => `
  - name: ${name}
    services:
      - !cas {storage: &${name} !lru-storage {size: 1M}}
      - !bytestream {storage: *${name}}
      - !action-cache {cache: !lru-action-cache {storage: *${name}, max-cached-refs: 9${more}}}
      - !execution {storage: *${name}, endpoints: [execution${name === 'idle' ? '' : ', bots'}]}`;
  const bannerOf = (instances, flags) =>
    getBannerFlags(configFromFile(validConfig(`${LOOPBACK_CHANNEL}\ninstances:${instances}`), flags));

  test("names the executor only for the instance whose actions the server's worker takes", () => {
    expect(bannerOf(executing('idle') + executing('busy'), { slots: 1 })).toEqual([
      '--remote_instance_name=busy',
      `--remote_cache=${GRPC}`,
      `--remote_executor=${GRPC}`,
      '--remote_retries=14',
    ]);
    const withoutCache = executing('busy').replace(/.*!action-cache.*\n/, '');
    const reserved = { slots: 1, reserved: true, platform: [['Pool', 'gpu']] };
    for (const flags of [
      bannerOf(executing('idle') + withoutCache, { slots: 1 }),
      bannerOf(executing('busy'), reserved),
    ])
      expect(flags.join(' ')).toMatch(/^--remote_instance_name=\w+ --remote_cache=\S+ --remote_retries=14$/);
  });

  test('uploads no results to an action cache that takes none, and is empty without a cache or builds', () => {
    expect(bannerOf(executing('busy', ', allow-updates: no'))).toContain('--noremote_upload_local_results');
    expect(bannerOf(` [{name: a, services: [${casOver('!lru-storage {size: 1M}')}]}]`)).toEqual([]);
  });

  test('keeps the key out of the address behind a proxy, and on a Unix socket', () => {
    const flags = { auth: true, dataDir: tempDir() };
    const behindProxy = configFromFlags({ ...flags, publicGrpcUrl: 'grpcs://build.example:443' });
    for (const lines of [getBannerFlags(behindProxy), getBannerFlags(configFromFlags(flags), 'unix:/run/kiln')]) {
      expect(lines).toContain('--bes_header=x-buildbuddy-api-key=KEY');
      expect(lines.join()).not.toContain('@');
    }
  });
});

describeWith(['openssl'], 'a server whose certificate lacks the name localhost', () => {
  test('prints a name from the certificate, and serves its pages under that name', async () => {
    const [tlsCert, tlsKey] = ['my server.crt', 'server.key'].map((name) => join(tempDir(), name));
    const subject = ['-subj', '/CN=kiln', '-addext', 'subjectAltName=DNS:*.any.example,DNS:build.example'];
    const args = ['req', '-x509', '-newkey', 'rsa:2048', '-nodes', '-keyout', tlsKey, '-out', tlsCert, ...subject];
    execFileSync('openssl', args, { stdio: 'pipe' });
    const config = configFromFlags({ host: '0.0.0.0', auth: true, tlsCert, tlsKey, dataDir: tempDir() });
    expect(getBannerFlags(config, 'grpcs://localhost:50051')).toEqual(
      expect.arrayContaining([
        '--remote_cache=grpcs://build.example:50051',
        `--tls_certificate=${tlsCert.replace(' ', '\\ ')}`,
      ]),
    );
    const { httpUrl } = await testServer({ tlsCert, tlsKey });
    const getStatus = async (host) =>
      (
        await request(`${httpUrl}/api/bazel`, {
          ca: readFileSync(tlsCert),
          servername: 'build.example',
          headers: { host },
        })
      ).status;
    expect([await getStatus('build.example'), await getStatus('other.example')]).toEqual([200, 403]);
  });
});

test('`kiln bazelrc`, `kiln key create` and the web UI give the same lines', async () => {
  const server = await guardedServer();
  const run = (key, args, options) =>
    kiln([...args, '--remote', server.grpcUrl], { env: { KILN_API_KEY: key }, ...options }).exited;
  const [own, piped, shown] = await Promise.all([
    run(server.keys.execute, ['bazelrc']),
    run(server.keys.admin, ['key', 'create', 'piped', '--role', 'execute']),
    run(server.keys.admin, ['key', 'create', 'shown', '--role', 'execute'], { wrapper: ON_A_TERMINAL }),
  ]);
  const described = await api(server, '/bazel', { key: server.keys.execute });
  const inBrowser = { ...described, grpcUrl: described.grpcUrl.replace('{host}', '127.0.0.1') };
  const expected = listFlags(formatBazelrc(inBrowser, { role: 'execute', credential: { kind: 'key' } }));
  expect(expected).toContain(`--bes_backend=${server.grpcUrl.replace('//', '//KEY@')}`);
  expect(listFlags(own.stdout.replaceAll(server.keys.execute, 'KEY').split('\n'))).toEqual(expected);
  expect(own.stdout).toContain('try-import %workspace%/user.bazelrc');
  // Only a terminal is shown the key in the lines, since a script's stderr is often a log.
  expect(listFlags(piped.stderr.split('\n'))).toEqual(expected);
  const [key, ...lines] = shown.stdout.split('\r\n');
  expect(listFlags(lines)).toEqual(expected.map((flag) => flag.replace('KEY', key)));
});

test('`kiln key create` prints no lines until it knows the address, and none for a worker', async () => {
  const dataDir = tempDir();
  const create = async (role, ...place) =>
    (await kiln(['key', 'create', role, '--role', role, ...place]).exited).stderr;
  const config = join(tempDir(), 'server.yml');
  writeFileSync(
    config,
    `server: [!channel {address: "127.0.0.1:9092", insecure-mode: yes}]
authorization: {method: keys, api-keys: {connection-string: "sqlite:///${tempDir()}/keys"}}
instances: [{name: main, services: [${casOver('!lru-storage {size: 1M}')}, !action-cache {storage: *served, max-cached-refs: 9}]}]`,
  );
  const early = create('read', '--data-dir', dataDir);
  expect(await create('write', '--config', config)).toContain('=main\nbuild --remote_cache=grpc://127.0.0.1:9092\n');
  expect(await create('worker', '--config', config)).toMatch(/^(#.*\n)+#.*kiln worker --remote grpc:\S+9092\n$/);
  expect(await early).toMatch(/^(#.*\n)+# Once the server has started, .* kiln bazelrc\n$/);
});

test('the lines are for an instance that the ACL lets the caller read', async () => {
  const server = await serverWithClosedInstance();
  const print = (instance) => kiln(['bazelrc', '--remote', server.grpcUrl, '--instance-name', instance]).exited;
  const [open, closed] = await Promise.all([print('open'), print('closed')]);
  expect(open.stdout).toContain('build --remote_instance_name=open\n');
  expect(closed).toMatchObject({
    code: 1,
    stderr: expect.stringContaining('no cache that you may read in the instance'),
  });
});

test('a command that lacks a credential names KILN_API_KEY', async () => {
  const { grpcUrl } = await testServer({ auth: true });
  const commands = [['capabilities'], ['worker', '--work-dir', tempDir(), '--sandbox', 'none']];
  for (const { code, stderr } of await Promise.all(
    commands.map((args) => kiln([...args, '--remote', grpcUrl]).exited),
  )) {
    expect(stderr).toMatch(/a credential is needed to [\w ]+; set KILN_API_KEY/);
    expect(code).toBe(1);
  }
});

test('a credential helper is asked only about the server, and leaves no secret in the lines', () => {
  const { server } = describeLocalSetup(configFromFlags({ dataDir: tempDir() }), 'grpcs://build.example:443');
  const lines = formatBazelrc(server, { role: 'read', credential: { kind: 'helper', program: '/my tools/helper' } });
  expect(lines[0]).toBe('# For Bazel 7 or later. Paste this into .bazelrc.');
  expect(listFlags(lines)).toContain('--credential_helper=build.example=/my\\ tools/helper');
  expect(lines.join()).not.toMatch(/_header|@/);
});
