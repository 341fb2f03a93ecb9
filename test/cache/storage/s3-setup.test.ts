import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import { HeadObjectCommand } from '@aws-sdk/client-s3';
import { beforeEach, describe, expect, test, vi } from 'vitest';
import { readConfig } from '../../../src/app/config/config-file.ts';
import { S3Buckets } from '../../../src/cache/storage/backends/s3-buckets.ts';
import { writeBlobs } from '../../../src/cache/storage/blob-store.ts';
import { Code } from '../../../src/lib/errors.ts';
import { HOUR, MINUTE } from '../../../src/lib/units.ts';
import { blob, failure } from '../../support/blobs.ts';
import { casOver, configWith, openStorage } from '../../support/parts.ts';
import { sendS3Error } from '../../support/s3.ts';
import { tempDir, thisTest } from '../../support/scope.ts';

/* Where S3's requests go, and what they are signed with. AWS's services are played by mocks on loopback. */

let home;

function setEnv(variables) {
  for (const [name, value] of Object.entries(variables)) vi.stubEnv(name, value);
}

beforeEach(() => {
  home = tempDir();
  thisTest.defer(() => vi.unstubAllEnvs());
  for (const name of Object.keys(process.env)) if (name.startsWith('AWS_')) vi.stubEnv(name, undefined);
  setEnv({
    AWS_EC2_METADATA_DISABLED: 'true',
    AWS_CONFIG_FILE: join(home, 'config'),
    AWS_SHARED_CREDENTIALS_FILE: join(home, 'credentials'),
  });
});

async function serve(handler) {
  const server = createServer(handler);
  await once(server.listen(0, '127.0.0.1'), 'listening');
  thisTest.defer(() => server.close().closeAllConnections());
  return `http://127.0.0.1:${server.address().port}`;
}

describe('with no keys in the config', () => {
  /** Returns a function that writes a blob, and resolves to what that request was signed with. */
  async function openWithChain() {
    let headers;
    const endpoint = await serve((request, response) => {
      headers = request.headers;
      request.resume().on('end', () => response.end());
    });
    const { store } = await openStorage(`!s3-storage {bucket: blobs, endpoint: "${endpoint}"}`);
    return async () => {
      await writeBlobs(store, [blob(1)]);
      const [, key, region] = /Credential=(\w+)\/\d+\/([\w-]+)\//.exec(headers.authorization);
      return { key, region, token: headers['x-amz-security-token'] };
    };
  }

  /** The first credentials are about to expire, so the SDK must renew them. */
  const expiry = (issued) => new Date(Date.now() + (issued === 1 ? MINUTE / 2 : HOUR)).toISOString();

  test('the environment gives the credentials and the region', async () => {
    setEnv({ AWS_ACCESS_KEY_ID: 'ENV', AWS_SECRET_ACCESS_KEY: 's', AWS_SESSION_TOKEN: 't', AWS_REGION: 'eu-west-3' });
    expect(await (await openWithChain())()).toEqual({ key: 'ENV', region: 'eu-west-3', token: 't' });
  });

  test('a profile gives the credentials and the region', async () => {
    writeFileSync(join(home, 'credentials'), '[build]\naws_access_key_id = PROFILE\naws_secret_access_key = s\n');
    writeFileSync(join(home, 'config'), '[profile build]\nregion = ap-south-1\n');
    setEnv({ AWS_PROFILE: 'build' });
    expect(await (await openWithChain())()).toEqual({ key: 'PROFILE', region: 'ap-south-1', token: undefined });
  });

  test('a web identity is exchanged at STS, and again with the new token before the credentials expire', async () => {
    const tokenFile = join(home, 'token');
    const presented = [];
    const sts = await serve(async (request, response) => {
      const issued = presented.push(new URLSearchParams(await text(request)).get('WebIdentityToken'));
      writeFileSync(tokenFile, 'rotated');
      response.end(`<AssumeRoleWithWebIdentityResponse><AssumeRoleWithWebIdentityResult><Credentials>
        <AccessKeyId>STS${issued}</AccessKeyId><SecretAccessKey>s</SecretAccessKey>
        <SessionToken>t${issued}</SessionToken><Expiration>${expiry(issued)}</Expiration>
        </Credentials></AssumeRoleWithWebIdentityResult></AssumeRoleWithWebIdentityResponse>`);
    });
    writeFileSync(tokenFile, 'first');
    setEnv({
      AWS_ENDPOINT_URL_STS: sts,
      AWS_WEB_IDENTITY_TOKEN_FILE: tokenFile,
      AWS_ROLE_ARN: 'arn:aws:iam::123456789012:role/kiln',
      AWS_REGION: 'eu-west-1',
    });
    const write = await openWithChain();
    await expect.poll(write).toEqual({ key: 'STS2', region: 'eu-west-1', token: 't2' });
    await write();
    expect(presented).toEqual(['first', 'rotated']);
  });

  test("a container's role is asked, and again before its credentials expire", async () => {
    const presented = [];
    const agent = await serve((request, response) => {
      const issued = presented.push(request.headers.authorization);
      const credentials = { AccessKeyId: `POD${issued}`, SecretAccessKey: 's', Token: `t${issued}` };
      response.end(JSON.stringify({ ...credentials, Expiration: expiry(issued) }));
    });
    writeFileSync(join(home, 'token'), 'pod');
    setEnv({ AWS_CONTAINER_CREDENTIALS_FULL_URI: agent, AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE: join(home, 'token') });
    const write = await openWithChain();
    await expect.poll(write).toEqual({ key: 'POD2', region: 'us-east-1', token: 't2' });
    await write();
    expect(presented).toEqual(['pod', 'pod']);
  });

  test('having no credentials is an error that says where they may come from', async () => {
    await expect((await openWithChain())()).rejects.toEqual(
      failure(Code.UNAVAILABLE, /could not get credentials.*set access-key and secret-key, or .*AWS_PROFILE/),
    );
  });

  test('one key without the other is refused', () => {
    const { problems } = readConfig(configWith(casOver('!s3-storage {bucket: blobs, access-key: a}')));
    expect(problems).toMatchObject([{ message: expect.stringContaining('set both access-key and secret-key') }]);
  });
});

/** Returns the URL and the region of a request, which is stopped before it leaves the process. */
async function traceRequest(options) {
  const defaults = { bucket: 'blobs', accessKey: 'a', secretKey: 's', addressingStyle: 'auto' };
  using s3 = await S3Buckets.open({ ...defaults, maxConnections: 1, timeoutMs: MINUTE, ...options });
  const stop =
    () =>
    async ({ request }) => {
      const [, region] = /Credential=\w+\/\d+\/([\w-]+)\//.exec(request.headers.authorization);
      return { response: {}, output: { $metadata: {}, url: request.hostname + request.path, region } };
    };
  s3.client.middlewareStack.add(stop, { step: 'deserialize', priority: 'high' });
  s3.client.config.requestHandler.handle = () => expect.unreachable('the request was about to be sent');
  const { url, region } = await s3.send(new HeadObjectCommand({ Bucket: 'blobs', Key: 'k' }));
  return { url, region };
}

test.each([
  ['s3.eu-west-1.amazonaws.com', 'eu-west-1'],
  ['s3-ap-southeast-2.amazonaws.com', 'ap-southeast-2'],
  ['s3.dualstack.us-gov-west-1.amazonaws.com', 'us-gov-west-1'],
  ['s3.cn-north-1.amazonaws.com.cn', 'cn-north-1'],
  ['bucket.vpce-1a2b3c4d-5e6f.s3.eu-central-2.vpce.amazonaws.com', 'eu-central-2'],
  ['s3.amazonaws.com', 'us-east-1'],
  ['0123abcd.eu.r2.cloudflarestorage.com', 'auto'],
  ['storage.googleapis.com', 'auto'],
  ['storage.europe-west3.rep.googleapis.com', 'europe-west3'],
  ['s3.us-west-004.backblazeb2.com', 'us-west-004'],
  ['s3.eu-central-1.wasabisys.com', 'eu-central-1'],
  ['nyc3.digitaloceanspaces.com', 'nyc3'],
  ['s3.eu-west-1.minio.example', 'sa-east-1'],
])('the endpoint %s is in the region %s', async (host, region) => {
  setEnv({ AWS_REGION: 'sa-east-1' });
  expect(await traceRequest({ endpoint: `https://${host}` })).toEqual({ url: `${host}/blobs/k`, region });
});

test.each([
  [{ region: 'eu-west-1' }, { AWS_REGION: 'sa-east-1' }, 'blobs.s3.eu-west-1.amazonaws.com/k', 'eu-west-1'],
  [{}, { AWS_DEFAULT_REGION: 'sa-east-1' }, 'blobs.s3.sa-east-1.amazonaws.com/k', 'sa-east-1'],
  [{ addressingStyle: 'path' }, {}, 's3.us-east-1.amazonaws.com/blobs/k', 'us-east-1'],
  [{}, { AWS_ENDPOINT_URL_S3: 'http://minio.example' }, 'minio.example/blobs/k', 'us-east-1'],
  [{ endpoint: 'http://minio.example', addressingStyle: 'virtual' }, {}, 'blobs.minio.example/k', 'us-east-1'],
  [{ endpoint: 'https://s3-fips.us-east-2.amazonaws.com' }, {}, 'blobs.s3-fips.us-east-2.amazonaws.com/k', 'us-east-2'],
])('with %j and %j, a request goes to %s', async (options, env, url, region) => {
  setEnv(env);
  expect(await traceRequest(options)).toEqual({ url, region });
});

test.each([
  [301, 'PermanentRedirect', { headers: { 'x-amz-bucket-region': 'eu-north-1' } }],
  [400, 'AuthorizationHeaderMalformed', { headers: { 'x-amz-bucket-region': 'eu-north-1' } }],
  [400, 'AuthorizationHeaderMalformed', { message: "the region is wrong; expecting 'eu-north-1'" }],
])("%i %s names the bucket's real region", async (status, code, details) => {
  setEnv({ AWS_REGION: 'us-west-2' });
  const endpoint = await serve((_, response) => sendS3Error(response, status, code, details));
  const { store } = await openStorage(
    `!s3-storage {bucket: blobs, endpoint: "${endpoint}", access-key: a, secret-key: s}`,
  );
  const expected = failure(
    Code.UNAVAILABLE,
    'the bucket is in the region eu-north-1, but requests are signed for us-west-2 (from AWS_REGION); set region: eu-north-1',
  );
  await expect(writeBlobs(store, [blob(1)])).rejects.toEqual(expected);
  // The answer to a HEAD has no body.
  await expect(store.findMissing([blob(1).digest])).rejects.toEqual(
    details.headers ? expected : failure(Code.UNAVAILABLE, '400 Bad Request; check the region, which is us-west-2'),
  );
});
