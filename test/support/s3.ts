/* An S3 server for tests: SeaweedFS, on loopback, which checks the signature of every request. */

import { randomUUID } from 'node:crypto';
import { once } from 'node:events';
import { rmSync, writeFileSync } from 'node:fs';
import { createServer, request } from 'node:http';
import { join } from 'node:path';
import { pipeline } from 'node:stream';
import { S3 } from '@aws-sdk/client-s3';
import { tempDir, thisTest } from './scope.ts';
import { daemon, freePort } from './services.ts';
import { clientProgram } from './tools.ts';

export const S3_ACCESS_KEY = 'kiln';
export const S3_SECRET_KEY = 'hunter2';

/**
 * Starts the server. A suite that calls this must be a `describeWith(['seaweedfs'])`.
 *
 * `endpoint` is a proxy in front of the server. It records each request in `requests`, and `stop` and `start` take it
 * away and bring it back. `admin` is a client that bypasses the proxy. Until the test ends, `intercept(handler)` gives
 * each request to `handler(request, response, forward)`, which answers it or calls `forward`.
 */
export async function startS3(scope) {
  const port = await startSeaweedfs(scope);
  const credentials = { accessKeyId: S3_ACCESS_KEY, secretAccessKey: S3_SECRET_KEY };
  const admin = new S3({
    endpoint: `http://127.0.0.1:${port}`,
    region: 'us-east-1',
    forcePathStyle: true,
    credentials,
    // SeaweedFS says that it is ready just before it listens.
    maxAttempts: 8,
  });
  scope.defer(() => admin.destroy());
  await admin.listBuckets({});
  const proxy = await startRecordingProxy(scope, port);

  /** Creates a bucket, or one for each first digit of a hash. `keys` are the config keys that select it. */
  const newBucket = async ({ templated = false } = {}) => {
    const name = `t${randomUUID().replaceAll('-', '')}`;
    for (const suffix of templated ? '0123456789abcdef' : ['']) await admin.createBucket({ Bucket: name + suffix });
    const bucket = templated ? `${name}{digest[0]}` : name;
    const secrets = `access-key: ${S3_ACCESS_KEY}, secret-key: ${S3_SECRET_KEY}`;
    return { name, keys: `endpoint: "${proxy.endpoint}", bucket: "${bucket}", ${secrets}` };
  };
  return { ...proxy, admin, newBucket };
}

/** Returns the port of the S3 API. */
async function startSeaweedfs(scope) {
  const directory = tempDir(scope);
  const credentials = [{ accessKey: S3_ACCESS_KEY, secretKey: S3_SECRET_KEY }];
  const identities = [{ name: 'kiln', credentials, actions: ['Admin', 'Read', 'List', 'Write'] }];
  writeFileSync(join(directory, 's3.json'), JSON.stringify({ identities }));
  const flags = {
    dir: directory,
    ip: '127.0.0.1',
    'master.peers': 'none',
    'master.telemetry': false,
    'master.volumeSizeLimitMB': 100,
    // Each bucket takes volumes of its own.
    'volume.max': 10_000,
    // By default the server turns read-only when less than 1% of the disk is free.
    'volume.minFreeSpace': 0,
    'filer.localSocket': join(directory, 'filer.sock'),
    s3: true,
    's3.config': join(directory, 's3.json'),
    's3.localSocket': join(directory, 's3.sock'),
    's3.port.iceberg': 0,
  };
  for (const part of ['master', 'volume', 'filer', 's3']) {
    for (const flag of [`${part}.port`, `${part}.port.grpc`]) flags[flag] = await freePort();
    // No flag moves these sockets into the directory.
    scope.defer(() => rmSync(`/tmp/seaweedfs-${part}-grpc-${flags[`${part}.port.grpc`]}.sock`, { force: true }));
  }
  const args = Object.entries(flags).map(([name, value]) => `-${name}=${value}`);
  // Otherwise each bucket starts with seven volumes, and creating them takes most of a test's time.
  const env = { ...process.env, WEED_MASTER_VOLUME_GROWTH_COPY_1: '1' };
  const command = [clientProgram('seaweedfs', 'weed'), 'server', ...args];
  await daemon(scope, command, { ready: /Start Seaweed S3/, env }).start();
  return flags['s3.port'];
}

async function startRecordingProxy(scope, targetPort) {
  const port = await freePort();
  const requests = [];
  let interceptor;
  const server = createServer((incoming, response) => {
    const { method, url: path, headers } = incoming;
    requests.push(`${method} ${path}`);
    const relay = (reply) => pipeline(reply, response.writeHead(reply.statusCode, reply.headers), () => {});
    const forward = (onReply = relay) => {
      const outgoing = request({ host: '127.0.0.1', port: targetPort, method, path, headers }, onReply);
      outgoing.on('error', () => response.destroy());
      pipeline(incoming, outgoing, () => {});
    };
    if (interceptor) interceptor(incoming, response, forward);
    else forward();
  });
  const intercept = (handler) => {
    interceptor = handler;
    thisTest.defer(() => (interceptor = undefined));
  };
  const start = async () => {
    if (!server.listening) await once(server.listen(port, '127.0.0.1'), 'listening');
  };
  const stop = async () => {
    if (!server.listening) return;
    const closed = once(server.close(), 'close');
    server.closeAllConnections();
    await closed;
  };
  scope.defer(stop);
  await start();
  return { endpoint: `http://127.0.0.1:${port}`, requests, start, stop, intercept };
}

/** Answers with an error in S3's form. */
export function sendS3Error(response, status, code, { message = code, headers = {} } = {}) {
  response.req.resume();
  const body = `<Error><Code>${code}</Code><Message>${message}</Message></Error>`;
  response.writeHead(status, { 'content-type': 'application/xml', ...headers }).end(body);
}
