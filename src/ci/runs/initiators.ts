import { Code, KilnError } from '../../lib/errors.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { RunSpec } from '../../protocol/proto/runs.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { Identity } from '../../transport/auth/identity.ts';
import type { RunsDeps } from './deps.ts';

/** On whose behalf a run is started, and what follows from that. */
export interface RunInitiator {
  readonly identity: Identity;
  readonly caller: string;
  /** That of the run. With `write`, it is trusted. */
  readonly role: 'write' | 'execute' | 'fork';
  /** Runs share workspaces only with those of the same owner. */
  readonly owner: string;
  /** What its runner must offer, besides what the run asks for. */
  readonly needs?: readonly PlatformProperty[];
  /** For its page, in place of its first command. */
  readonly title?: { readonly command: string; readonly name: string };
}

/** Throws unless the caller may start this run. All who are trusted are one owner. */
export function authorizeRunInitiator(
  { trustsAddressOrHeaders }: RunsDeps,
  context: RequestContext,
  spec: RunSpec,
): RunInitiator {
  const { identity, caller } = context;
  const isTrusted = context.hasPermission('write', 'UpdateActionResult', parseInstanceName(spec.instanceName));
  assertCallerIsNotRun(context);
  if (trustsAddressOrHeaders && !isTrusted) {
    const reason = "this server trusts callers by their address or their headers, and a run would have its runner's";
    throw permissionDenied(`only a caller who may write results may start a run: ${reason}`);
  }
  if (spec.useSystemGitCredentials && !isTrusted)
    throw permissionDenied("only a caller who may write results may use a runner's git credentials");
  return { identity, caller, role: isTrusted ? 'write' : 'execute', owner: isTrusted ? '' : `caller ${caller}` };
}

/** Or a chain of runs would outlive the key that began it. */
export function assertCallerIsNotRun({ identity }: RequestContext): void {
  if (identity.instance !== undefined) throw permissionDenied('a run may not start another');
}

function permissionDenied(problem: string): KilnError {
  return new KilnError(Code.PERMISSION_DENIED, problem);
}
