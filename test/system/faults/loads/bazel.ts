import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exampleWorkspace } from '../../../support/bazel.ts';

/** Bazel's exit codes for a remote error, and for a failure to upload its events. */
const REMOTE_TROUBLE = [32, 34, 36, 38, 45];
/** Bazel 4 leaves a connection open for each build, until its server ends. */
const BUILDS_A_SERVER = 20;

/** Builds the example with real Bazel, from clean, with one of a few greetings: so some actions hit and some run. */
export async function bazelLoad({ scope, site, tally }) {
  const { path, bin, bazel, cleanBuild } = await exampleWorkspace(scope);
  const flags = [
    `remote_executor=${site.grpcUrl}`,
    `bes_backend=${site.grpcUrl}`,
    'remote_retries=12',
    'remote_timeout=30',
  ];
  const bazelrc = flags.map((flag) => `build --${flag}\n`).join('');
  const log = (await bazel('info', 'command_log')).stdout.trim();
  let builds = 0;
  return {
    name: 'Bazel',
    lanes: 1,
    pauseMs: 1000,
    lastWords: () => readFileSync(log, 'utf8').slice(-4000),
    async step(dice) {
      if (++builds % BUILDS_A_SERVER === 0) await bazel('shutdown');
      const greeting = `hello ${dice.between(0, 50)}\n`;
      writeFileSync(join(path, 'greeting.txt'), greeting);
      try {
        await cleanBuild(bazelrc, 'build', '//:echo', '//:tree');
      } catch (error) {
        if (REMOTE_TROUBLE.includes(error.code))
          tally.count('Bazel', `builds that gave up, with exit code ${error.code}`);
        else tally.violation(`Bazel failed: ${error.stderr ?? error}`);
        return false;
      }
      const output = readFileSync(join(bin, 'echo.txt'), 'utf8');
      if (output === greeting.toUpperCase().repeat(2)) tally.count('Bazel', 'builds that had the right output');
      else tally.violation(`Bazel made ${JSON.stringify(output)} of ${JSON.stringify(greeting)}`);
    },
  };
}
