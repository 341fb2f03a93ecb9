import { Code, KilnError } from '../../../../src/lib/errors.ts';
import { MiB } from '../../../../src/lib/units.ts';
import { toBlobStream } from '../../../../src/protocol/blob.ts';
import { ContentAddressableStorage } from '../../../../src/protocol/proto/reapi.ts';
import { errorFromStatus } from '../../../../src/protocol/status.ts';
import { readByteStream } from '../../../../src/transport/client/bytestream-client.ts';
import { CasClient } from '../../../../src/transport/client/cas-client.ts';
import { request } from '../../../support/http.ts';
import { accepted } from './refusals.ts';

/* Each way to store a blob, and to read one. A read gives what the server sent, which no client has checked. */

export const LARGEST_IN_BATCH = 2 * MiB;

const httpUrlOf = ({ deployment }, { digest }) => `${deployment.httpUrl}/cache/cas/${digest.hash}`;

export const WRITES = {
  batch: ({ client }, made) => client.put(made),
  stream: ({ client }, made) => client.cas.write(toBlobStream(made)),
  zstd: ({ client }, made) => new CasClient(client.remote, { compress: true }).write(toBlobStream(made)),
  HTTP: async (run, made) => accepted(await request(httpUrlOf(run, made), { method: 'PUT', body: made.data })),
};

export const READS = {
  async *batch({ client }, { wire }) {
    const { responses } = await client.call(ContentAddressableStorage.method.batchReadBlobs, { digests: [wire] });
    if (responses[0].status?.code) throw errorFromStatus(responses[0].status);
    yield responses[0].data;
  },
  stream: ({ client }, { digest }) =>
    readByteStream(client.remote, digest, { start: 0, end: digest.size }, { compressed: false }),
  zstd: ({ client }, { digest }) =>
    readByteStream(client.remote, digest, { start: 0, end: digest.size }, { compressed: true }),
  async *HTTP(run, made) {
    yield accepted(await request(httpUrlOf(run, made))).bytes;
  },
};

/** Stores a result whose one output is the blob. The blob's digest serves as the action's. */
export async function writeResult({ client }, made) {
  await client.put(made);
  await client.cache(made, { outputFiles: [{ path: 'out', digest: made.wire }] });
}

export async function* readResult(run, made) {
  const { outputFiles } = await run.client.cached(made);
  if (outputFiles[0]?.digest.hash !== made.digest.hash)
    throw new KilnError(Code.DATA_LOSS, 'a hit has the wrong output');
  yield* READS.stream(run, made);
}
