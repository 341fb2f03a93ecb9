/** The size of a test that is large on purpose: `full` with KILN_TEST_FULL=1, and otherwise one that CI has time for. */
export function scaled(full, quick) {
  return process.env.KILN_TEST_FULL ? full : quick;
}

/** Returns the cases of a slow test: the `quick` ones, and with KILN_TEST_FULL=1 the `others` too. */
export function withSlowCases(quick, others) {
  return scaled([...quick, ...others], quick);
}
