import { readFileSync } from 'node:fs';
import { beforeAll, expect, test } from 'vitest';
import { Code } from '../../../src/lib/errors.ts';
import { Access } from '../../../src/protocol/proto/access.ts';
import { blob, failure } from '../../support/blobs.ts';
import { authority, mutualTls } from '../../support/certificates.ts';
import { TestClient } from '../../support/client.ts';
import { request } from '../../support/http.ts';
import { casOver, configWith } from '../../support/parts.ts';
import { kiln, serverProcess, workerProcess } from '../../support/processes.ts';
import { suiteScope, tempDir } from '../../support/scope.ts';
import { testServer } from '../../support/server.ts';
import { describeWith } from '../../support/tools.ts';

describeWith(['openssl'], 'TLS', () => {
  const scope = suiteScope();
  let tls;
  let stranger;
  let server;
  beforeAll(async () => {
    tls = mutualTls(scope);
    const other = authority(scope);
    const { cert, key } = other.issue('mallory');
    stranger = { serverCert: other.cert, clientCert: cert, clientKey: key };
    server = await testServer({ scope, ...tls.server });
  });

  const identify = (credentials, url = server.grpcUrl) =>
    new TestClient(url, { credentials }).call(Access.method.whoAmI, {});
  const unavailable = failure(Code.UNAVAILABLE);

  test('a command that does not trust the certificate names the flag for a private CA', async () => {
    const { stderr } = await kiln(['purge', 'list', '--remote', server.grpcUrl]).exited;
    expect(stderr).toMatch(/^kiln: cannot reach .*certificate.*give the CA's to --server-cert$/m);
    expect(stderr).not.toContain('Resolution note');
  });

  function overHttps(url, { serverCert, clientCert, clientKey }) {
    const [ca, cert, key] = [serverCert, clientCert, clientKey].map((path) => path && readFileSync(path));
    return request(url, { ca, cert, key, family: 4 });
  }

  test('a client checks the server, and need not be known to it', async () => {
    const { grpcUrl, httpUrl } = await testServer({ ...tls.server, tlsClientCa: undefined });
    const { serverCert } = tls.client;
    expect((await identify({ serverCert }, grpcUrl)).name).toBe('127.0.0.1');
    expect((await overHttps(`${httpUrl}/metrics`, { serverCert })).status).toBe(200);
    await expect(identify({ serverCert: stranger.serverCert }, grpcUrl)).rejects.toEqual(unavailable);
    await expect(identify({}, grpcUrl)).rejects.toEqual(unavailable);
    await expect(identify({}, grpcUrl.replace('grpcs', 'grpc'))).rejects.toEqual(unavailable);
  });

  test('with an authority for clients, only its certificates reach gRPC, and name their holders', async () => {
    const { serverCert } = tls.client;
    expect((await identify(tls.client)).name).toBe('cert:alice');
    await expect(identify({ serverCert })).rejects.toEqual(unavailable);
    await expect(identify({ ...stranger, serverCert })).rejects.toEqual(unavailable);
  });

  test('the HTTP port is no way around that, though its probes are open', async () => {
    const { serverCert } = tls.client;
    const statuses = (path) =>
      Promise.all(
        [tls.client, { serverCert }, { ...stranger, serverCert }].map(
          async (credentials) => (await overHttps(server.httpUrl + path, credentials)).status,
        ),
      );
    expect(await statuses('/kv/key')).toEqual([404, 403, 403]);
    expect(await statuses('/readyz')).toEqual([200, 200, 200]);
  });

  test('a worker and the client commands have certificates too', async () => {
    await workerProcess(server.grpcUrl, ['--sandbox', 'none', ...tls.clientArgs]);
    const args = ['execute', '--remote', server.grpcUrl, ...tls.clientArgs, 'command', tempDir(), '/bin/echo', 'hi'];
    expect(await kiln(args).exited).toMatchObject({ code: 0, stdout: 'hi\n' });
  });

  test('the built-in worker needs none', async () => {
    const { grpcUrl } = await serverProcess(['--slots', '1', '--sandbox', 'none', ...tls.serverArgs]);
    expect((await new TestClient(grpcUrl, { credentials: tls.client }).run({ run: 'echo hi' })).stdout).toBe('hi\n');
  });

  test("another server's remote storage has one", async () => {
    const { serverCert, clientCert, clientKey } = tls.client;
    const credentials = `{tls-server-cert: ${serverCert}, tls-client-cert: ${clientCert}, tls-client-key: ${clientKey}}`;
    const config = configWith(casOver(`!remote-storage {url: "${server.grpcUrl}", credentials: ${credentials}}`));
    const stored = blob(100);
    await (await testServer({ config })).client.put(stored);
    expect(await server.connect({ credentials: tls.client }).has(stored)).toBe(true);
  });

  test('files that cannot work are named', async () => {
    const { tlsKey, tlsCert } = tls.server;
    await expect(testServer({ tlsCert, tlsKey: stranger.clientKey })).rejects.toThrow(stranger.clientKey);
    await expect(testServer({ tlsCert: tlsKey, tlsKey })).rejects.toThrow(tlsKey);
    await expect(testServer({ tlsCert })).rejects.toThrow('--tls-key');
    expect(() => identify({ clientCert: tls.client.clientCert })).toThrow('go together');
    expect(() => identify(tls.client, 'grpc://127.0.0.1:1')).toThrow('use grpcs://');
  });
});
