import { Teardown } from '../../../../src/lib/async/teardown.ts';
import { kiln } from '../../../support/processes.ts';
import { repository } from '../../../support/runs.ts';

/** Runs a script with `kiln remote` on a local change, which a workspace that was resumed wrongly would not have. */
export function runsLoad({ scope, deployment, report, env }) {
  const repo = repository({ scope });
  let count = 0;
  return {
    name: 'runs',
    lanes: 1,
    pauseMs: 500,
    async step() {
      const text = `change ${count++}\n`;
      repo.write({ 'a.txt': text });
      await using scope = new Teardown();
      const args = ['remote', '--remote', deployment.grpcUrl, '--script', 'sleep 1; cat a.txt'];
      const { code, stdout, stderr } = await kiln(args, { scope, env, cwd: repo.path }).exited;
      // A try that was cut short after it had printed leaves its line too.
      if (code === 0 && stdout !== '' && stdout.replaceAll(text, '') === '')
        return report.count('runs', 'had the right output');
      if (/cannot reach|the server is stopping/.test(stderr) && !stderr.includes('started the run'))
        report.count('runs', 'could not be started');
      else if (/--limit attempts=COUNT/.test(stderr)) report.count('runs', 'ended by the limit attempts');
      else report.violation(`a run ended with ${code}, and printed ${JSON.stringify(stdout)}:\n${stderr}`);
      return false;
    },
  };
}
