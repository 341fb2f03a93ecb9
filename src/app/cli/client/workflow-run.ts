import { inTurn } from '../../../lib/async/batches.ts';
import { sleep } from '../../../lib/async/wakeup.ts';
import { systemClock } from '../../../lib/clock.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { ApiService, InvocationStatus } from '../../../protocol/proto/api.ts';
import type { Remote } from '../../../transport/client/remote.ts';
import { variablesIn } from '../options.ts';
import { formatTable, printable, remark, report } from '../output.ts';
import type { ClientFlags } from '../remote-options.ts';
import { withRemote } from './connection.ts';
import { fullCommit } from './git.ts';
import { findLocalRepo, repoNamed } from './local-repo.ts';

interface RunFlags extends ClientFlags {
  repo?: string;
  branch?: string;
  commit?: string;
  env?: string[];
  disableRetry?: boolean;
  wait?: boolean;
}

export function runWorkflow(actionNames: string[], flags: RunFlags): Promise<void> {
  const { commit = '', disableRetry } = flags;
  const branch = flags.branch ?? (commit || flags.repo ? '' : findLocalRepo()?.branch);
  if (!branch && !commit) throw invalidArgument('--branch', 'say which branch to run, or give --commit');
  const commitSha = commit && fullCommit(commit);
  const env = Object.fromEntries(variablesIn(flags.env));
  const request = { repoUrl: repoNamed(flags.repo), branch, commitSha, actionNames, env, disableRetry };
  return withRemote(flags, async (remote) => {
    // It is not tried again, which could start each run twice.
    const { actionStatuses } = await remote.channel.unary(ApiService.method.executeWorkflow, request, {
      timeoutMs: 6 * MINUTE,
    });
    for (const { actionName, invocationId } of flags.wait ? actionStatuses : [])
      remark(`kiln: started ${printable(actionName)} as the run ${invocationId}`);
    const runs = await inTurn(actionStatuses, async ({ actionName: action, invocationId, status }) => {
      const state = status?.code ? 'refused' : flags.wait ? await outcomeOf(remote, invocationId) : 'queued';
      return { action, invocationId, state, problem: status?.message ?? '' };
    });
    report(flags, runs, formatTable(runs.map((run) => Object.values(run))));
    if (runs.some(({ state }) => state === 'refused' || state === 'failed')) process.exitCode = 1;
  });
}

/** Every run ends, at the latest by the server's limits on its wait and its time. */
async function outcomeOf(remote: Remote, invocationId: string): Promise<string> {
  for (;;) {
    const [run] = (await remote.call(ApiService.method.getInvocation, { selector: { invocationId } })).invocation;
    if (run?.invocationStatus === InvocationStatus.COMPLETE_INVOCATION_STATUS)
      return run.success ? 'succeeded' : 'failed';
    await sleep(systemClock, SECOND / 2);
  }
}
