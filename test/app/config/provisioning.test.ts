import { afterEach, describe, expect, test, vi } from 'vitest';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { formatDefaultConfig } from '../../../src/app/config/default-config.ts';
import { parsePublicGrpcUrl } from '../../../src/lib/net/address.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { api } from '../../support/builds.ts';
import { request } from '../../support/http.ts';
import { generateKey } from '../../support/keys.ts';
import { memoryDir } from '../../support/scope.ts';
import { LOOPBACK_CHANNEL, testServer, validConfig } from '../../support/server.ts';

const getKeyId = (key) => key.split('_')[1];

function formatConfig(dataDir, keys) {
  return formatDefaultConfig({ port: 0, httpPort: 0, slots: 0, runnerSlots: 0, auth: true, dataDir }).replace(
    'method: keys',
    `method: keys\n  provisioned-keys: ${JSON.stringify(keys)}`,
  );
}

afterEach(() => vi.unstubAllEnvs());

describe('provisioned keys', () => {
  test('work from the first start, work beside their replacement, and stay revoked', async () => {
    const [dataDir, admin, first, second] = [memoryDir(), generateKey(), generateKey(), generateKey()];
    const start = (worker) => testServer({ config: formatConfig(dataDir, { admin, worker }) });
    const getRole = async (server, key) => (await api(server, '/session', { key })).role;

    let server = await start(`${first}\n`);
    expect([await getRole(server, admin), await getRole(server, first)]).toEqual(['admin', 'worker']);
    await server.drain();

    server = await start(second);
    expect([await getRole(server, first), await getRole(server, second)]).toEqual(['worker', 'worker']);
    const client = server.connect({ credentials: { token: admin } });
    await client.call(Access.method.revokeKey, { idOrName: `worker-${getKeyId(first)}` });
    await server.drain();

    server = await start(first);
    await expect(getRole(server, first)).rejects.toThrow('was revoked');
    expect(server.logged).toContainEqual(expect.stringContaining(`key worker-${getKeyId(first)} was revoked`));
  });

  test('cannot give one key two roles', async () => {
    const key = generateKey();
    await expect(testServer({ config: formatConfig(memoryDir(), { read: key, admin: key }) })).rejects.toThrow(
      `the role admin has the id ${getKeyId(key)}, which another key or role has`,
    );
  });

  test('must have the form of a key, and the error does not show the text', () => {
    const { problems } = readConfig(formatConfig('/data', { worker: 'hunter2' }));
    expect(problems).toMatchObject([{ message: expect.stringContaining('generate one with') }]);
    expect(JSON.stringify(problems)).not.toContain('hunter2');
  });
});

test('a variable may have a default, and a key is left out if that is empty', () => {
  const text = `${LOOPBACK_CHANNEL}
http:
  address: !expand-vars 127.0.0.1:\${TEST_PORT:-8080}
  public-url: !expand-vars \${TEST_URL:-}`;
  vi.stubEnv('TEST_URL', '');
  expect(validConfig(text).http).toMatchObject({ address: { port: 8080 }, publicUrl: undefined });
  vi.stubEnv('TEST_PORT', '81').stubEnv('TEST_URL', 'https://kiln.example');
  expect(validConfig(text).http).toMatchObject({ address: { port: 81 }, publicUrl: 'https://kiln.example' });
  expect(readConfig(`http:\n  address: !expand-vars \${TEST_UNSET:-}`).problems).toMatchObject([
    { message: expect.stringContaining('address is required') },
  ]);
});

test('behind an ingress, the web UI answers to its public name and gives Bazel the public gRPC address', async () => {
  const server = await testServer({ publicUrl: 'https://kiln.example', publicGrpcUrl: 'grpcs://grpc.example' });
  const headers = { host: 'kiln.example', origin: 'https://kiln.example' };
  const { text } = await request(`${server.httpUrl}/api/session`, { headers });
  expect(text).toContain('--bes_backend=grpcs://grpc.example');
  expect(text).not.toContain('{host}');
  for (const url of ['grpc.example', 'grpc://grpc.example', 'https://grpc.example', 'grpcs://grpc.example/path']) {
    expect(() => parsePublicGrpcUrl(url)).toThrow('expected grpcs://HOST');
  }
});
