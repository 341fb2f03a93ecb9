import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { exampleWorkspace } from '../../../support/bazel.ts';

/** Bazel's exit codes for a remote error, and for a failure to upload its events. */
const REMOTE_TROUBLE = [32, 34, 36, 38, 45];
/** Bazel 4 leaves a connection open for each build, until its server ends. */
const BUILDS_A_SERVER = 20;

/** Builds the example with real Bazel, from clean, with one of a few greetings: so some actions hit and some run. */
export async function bazelLoad({ scope, deployment, report }) {
  const { path, bin, bazel, cleanBuild } = await exampleWorkspace(scope);
  const flags = [
    `remote_executor=${deployment.grpcUrl}`,
    `bes_backend=${deployment.grpcUrl}`,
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
    recentOutput: () => readFileSync(log, 'utf8').slice(-4000),
    async step(random) {
      if (++builds % BUILDS_A_SERVER === 0) await bazel('shutdown');
      const greeting = `hello ${random.between(0, 50)}\n`;
      writeFileSync(join(path, 'greeting.txt'), greeting);
      try {
        await cleanBuild(bazelrc, 'build', '//:echo', '//:tree');
      } catch (error) {
        if (REMOTE_TROUBLE.includes(error.code))
          report.count('Bazel', `builds that gave up, with exit code ${error.code}`);
        else report.violation(`Bazel failed: ${error.stderr ?? error}`);
        return false;
      }
      const output = readFileSync(join(bin, 'echo.txt'), 'utf8');
      if (output === greeting.toUpperCase().repeat(2)) report.count('Bazel', 'builds that had the right output');
      else report.violation(`Bazel made ${JSON.stringify(output)} of ${JSON.stringify(greeting)}`);
    },
  };
}
