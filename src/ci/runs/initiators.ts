import { Code, KilnError } from '../../lib/errors.ts';
import type { PlatformProperty } from '../../protocol/platform.ts';
import type { RunSpec } from '../../protocol/proto/runs.ts';
import { parseInstanceName } from '../../protocol/resource-name.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { Identity } from '../../transport/auth/identity.ts';
import type { RunsDeps } from './deps.ts';

/** Who started a CI run, and the trust that follows from that. It is stored as JSON in `kiln_workflow_runs.starter`. */
export interface RunInitiator {
  readonly identity: Identity;
  /** The name that the run's build and job are attributed to. */
  readonly caller: string;
  /**
   * The role that the run acts in. A run with `write` is trusted: it may write shared results. `fork` is for a
   * pull request from a fork, which may not execute remotely either. A run whose identity has a cache scope is never trusted.
   */
  readonly role: 'write' | 'execute' | 'fork';
  /** Whether a run with the role `execute` may write results to its identity's cache scope. A fork's run always may. */
  readonly writesToScope?: boolean;
  /** Runs share workspaces and snapshots only if they have the same value here. */
  readonly owner: string;
  /** The platform properties that the runner must advertise, in addition to those in the run's spec. */
  readonly needs?: readonly PlatformProperty[];
  /** The title for the run's page. The default is taken from the run's first step. */
  readonly title?: { readonly command: string; readonly name: string };
}

/**
 * Returns the caller as the initiator of a run, or throws PERMISSION_DENIED if it may not start this one. All trusted
 * callers have the owner '', so they share workspaces.
 */
export function authorizeRunInitiator(
  { trustsAddressOrHeaders }: RunsDeps,
  context: RequestContext,
  spec: RunSpec,
  { mayBeTrusted = true } = {},
): RunInitiator {
  const { identity, caller } = context;
  const instance = parseInstanceName(spec.instanceName);
  const isTrusted = mayBeTrusted && context.hasPermission('write-shared', 'UpdateActionResult', instance);
  assertCallerIsNotRun(context);
  if (trustsAddressOrHeaders && !isTrusted) {
    const reason = "this server trusts callers by their address or headers, and a run calls from its runner's address";
    throw permissionDenied(`only a caller who may write results may start a run: ${reason}`);
  }
  if (spec.useSystemGitCredentials && !isTrusted)
    throw permissionDenied("only a caller who may write results may use a runner's git credentials");
  if (identity.scope) {
    const writesToScope = context.hasPermission('write', 'UpdateActionResult', instance);
    return { identity, caller, role: 'execute', writesToScope, owner: `scope ${identity.scope} of ${caller}` };
  }
  return { identity, caller, role: isTrusted ? 'write' : 'execute', owner: isTrusted ? '' : `caller ${caller}` };
}

/** A run may not start another run. Otherwise runs could keep starting each other after their API key was revoked. */
export function assertCallerIsNotRun({ identity }: RequestContext): void {
  // Only a run's identity is confined to an instance.
  if (identity.instance !== undefined) throw permissionDenied('a run may not start another run');
}

function permissionDenied(problem: string): KilnError {
  return new KilnError(Code.PERMISSION_DENIED, problem);
}
