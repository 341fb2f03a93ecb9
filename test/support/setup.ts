import fc from 'fast-check';
import { expect } from 'vitest';

const { KILN_TEST_SEED = 1, KILN_TEST_RUNS = 200 } = process.env;
fc.configureGlobal({ seed: Number(KILN_TEST_SEED), numRuns: Number(KILN_TEST_RUNS) });

// Node would parse every certificate in this file at the start of each child process, and no test needs them.
delete process.env.NODE_EXTRA_CA_CERTS;

// The AWS SDK would otherwise ask EC2's metadata address for credentials and for a region.
process.env.AWS_EC2_METADATA_DISABLED = 'true';

// A digest keeps its hash in a private field, which `toEqual` would not see.
const isDigest = (value) => typeof value?.copyHashTo === 'function';
expect.addEqualityTesters([
  (a, b) => (isDigest(a) && isDigest(b) ? a.fn === b.fn && a.hash === b.hash && a.size === b.size : undefined),
]);
