import { mapSequentially } from '../../../lib/async/batches.ts';
import { sleep } from '../../../lib/async/notifier.ts';
import { systemClock } from '../../../lib/clock.ts';
import { invalidArgument } from '../../../lib/errors.ts';
import { MINUTE, SECOND } from '../../../lib/units.ts';
import { ApiService, InvocationStatus } from '../../../protocol/proto/api.ts';
import type { RemoteInstance } from '../../../transport/client/remote-instance.ts';
import type { ClientFlags } from '../connection-options.ts';
import { parseEnvFlags } from '../options.ts';
import { escapeControlChars, formatTable, printNotice, printResult } from '../output.ts';
import { withRemote } from './connection.ts';
import { expandCommitId } from './git.ts';
import { findLocalRepo, resolveRepoName } from './local-repo.ts';

interface WorkflowRunFlags extends ClientFlags {
  repo?: string;
  branch?: string;
  commit?: string;
  /** Each item is `NAME=VALUE`, or a name alone to pass its local value. */
  env?: string[];
  disableRetry?: boolean;
  wait?: boolean;
}

const POLL_INTERVAL_MS = SECOND / 2;

/**
 * Implements `kiln workflow run`, which starts one CI run for each named action (a job in the workflow file). The exit
 * code is 1 if any run is refused or, with `--wait`, fails.
 */
export function runWorkflow(actionNames: string[], flags: WorkflowRunFlags): Promise<void> {
  const { commit = '', disableRetry } = flags;
  // The current branch is the default only if neither --repo nor --commit is given.
  const branch = flags.branch ?? (commit || flags.repo ? '' : findLocalRepo()?.branch);
  if (!branch && !commit) throw invalidArgument('--branch', 'pass it to name the branch to run, or pass --commit');
  const commitSha = commit && expandCommitId(commit);
  const env = Object.fromEntries(parseEnvFlags(flags.env));
  const request = { repoUrl: resolveRepoName(flags.repo), branch, commitSha, actionNames, env, disableRetry };
  return withRemote(flags, async (remote) => {
    // The call goes directly to the channel, with no retries, because a retry could start each run twice.
    const { actionStatuses } = await remote.channel.unary(ApiService.method.executeWorkflow, request, {
      // This is longer than the server's own 5-minute deadline, so that the user sees the server's error.
      timeoutMs: 6 * MINUTE,
    });
    for (const { actionName, invocationId } of flags.wait ? actionStatuses : [])
      printNotice(`kiln: started ${escapeControlChars(actionName)} as the run ${invocationId}`);
    const runs = await mapSequentially(actionStatuses, async ({ actionName: action, invocationId, status }) => {
      let state = 'queued';
      if (status?.code) state = 'refused';
      else if (flags.wait) state = await waitForRun(remote, invocationId);
      return { action, invocationId, state, problem: status?.message ?? '' };
    });
    printResult(flags, runs, formatTable(runs.map((run) => Object.values(run))));
    if (runs.some(({ state }) => state === 'refused' || state === 'failed')) process.exitCode = 1;
  });
}

/** Polls until a run ends. It needs no deadline, because the server's queue and run timeouts end every run. */
async function waitForRun(remote: RemoteInstance, invocationId: string): Promise<string> {
  for (;;) {
    const [run] = (await remote.call(ApiService.method.getInvocation, { selector: { invocationId } })).invocation;
    if (run?.invocationStatus === InvocationStatus.COMPLETE_INVOCATION_STATUS)
      return run.success ? 'succeeded' : 'failed';
    await sleep(systemClock, POLL_INTERVAL_MS);
  }
}
