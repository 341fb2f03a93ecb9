import fc from 'fast-check';

const { KILN_TEST_SEED = 1, KILN_TEST_RUNS = 200 } = process.env;
fc.configureGlobal({ seed: Number(KILN_TEST_SEED), numRuns: Number(KILN_TEST_RUNS) });
