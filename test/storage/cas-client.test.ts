import { describe } from 'vitest';
import { CasClient } from '../../src/client/cas-client.ts';
import { testServer } from '../support/server.ts';
import { blobStoreContract } from './contracts.ts';

describe.each([false, true])('a server through the client, with zstd: %s', (compress) => {
  blobStoreContract(async () => new CasClient((await testServer()).client.remote, { compress }));
});
