import { describe } from 'vitest';
import { Code, KilnError } from '../../../src/lib/errors.ts';
import { CasClient } from '../../../src/transport/client/cas-client.ts';
import { testServer } from '../../support/server.ts';
import { blobStoreContract } from './contracts.ts';

describe.each([false, true])('a server through the client, with zstd: %s', (compress) => {
  blobStoreContract(async () => new CasClient((await testServer()).client.remote, { compress }));
});

describe('a server that refuses a read_limit, as bazel-remote does', () => {
  blobStoreContract(async () => {
    const { channel, cas } = (await testServer()).client;
    const serverStream = channel.serverStream.bind(channel);
    channel.serverStream = async function* (method, request, options) {
      if (request.readLimit) throw new KilnError(Code.OUT_OF_RANGE, 'the blob is longer than the limit');
      yield* serverStream(method, request, options);
    };
    return cas;
  });
});
