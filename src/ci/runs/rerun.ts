import { fromBinary } from '@bufbuild/protobuf';
import type { BuildRow, RunRow } from '../../builds/tables.ts';
import { Code, KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import type { RunsDeps } from './deps.ts';
import { authorizeRunInitiator, type RunInitiator } from './initiators.ts';
import { computeRequestKey } from './repeated-requests.ts';
import { decodeRunIdentity } from './run-identity.ts';
import { computeWorkspaceKeys } from './specs.ts';
import { findMissingRunBlobs, startRunOnce } from './start-run.ts';

/* Runs again a CI run that `kiln remote` or the API started. A workflow's run is run again from its workflow file. */

interface StoredRun {
  readonly run: RunRow;
  readonly build: BuildRow;
}

/** Starts a run with the same spec as the caller, and returns its id. */
export async function rerunAsCaller(deps: RunsDeps, original: StoredRun, context: RequestContext): Promise<string> {
  const { run, build } = original;
  const { caller } = context;
  const request = { key: computeRequestKey(caller, 'rerun', run.build), receivedAt: deps.builds.deps.clock.now() };
  context.authorizeInstance(() => run.instance);
  const initiator = authorizeRerun(deps, original, context);
  const spec = fromBinary(RunSpecSchema, run.spec);
  // Without this variable, the run is attributed to its caller.
  if (build.caller !== caller) delete spec.env.BUILD_USER;
  await assertChangesAreCached(deps, spec);
  return startRunOnce(deps, { spec, initiator, request, rerunOf: run.build });
}

export function mayRerunAsCaller(deps: RunsDeps, original: StoredRun, context: RequestContext): boolean {
  return !(tryOrError(() => authorizeRerun(deps, original, context)) instanceof KilnError);
}

/** Returns the caller as the initiator of a rerun, which has the lesser of the caller's trust and the original's. */
function authorizeRerun(deps: RunsDeps, { run, build }: StoredRun, context: RequestContext): RunInitiator {
  if (!context.hasPermission('execute', 'Execute', run.instance))
    throw new KilnError(Code.PERMISSION_DENIED, 'running a run again requires the role execute');
  const spec = fromBinary(RunSpecSchema, run.spec);
  const initiator = authorizeRunInitiator(deps, context, spec);
  // A run's variables and address may hold its caller's credentials.
  if (!context.isOwnerOf(build) && initiator.role !== 'write')
    throw new KilnError(
      Code.PERMISSION_DENIED,
      "running another caller's run again requires the role write, with no cache scope",
    );
  if (computeWorkspaceKeys(spec, initiator.owner).scope === run.scope) return initiator;
  // The steps and patches of an untrusted run must not gain the trust of whoever clicks, or reach their workspaces.
  const untrusted = authorizeRunInitiator(deps, context, spec, { mayBeTrusted: false });
  const owner = `rerun of ${run.scope} by ${context.caller}`;
  const { scope, role } = decodeRunIdentity(run);
  if (!scope) return { ...untrusted, owner };
  // Nor may they leave their cache scope.
  const writesToScope = role === 'write' && context.hasPermission('write', 'UpdateActionResult', run.instance);
  return { ...untrusted, owner, identity: { ...untrusted.identity, scope }, writesToScope };
}

async function assertChangesAreCached(deps: RunsDeps, spec: RunSpec): Promise<void> {
  if ((await findMissingRunBlobs(deps, spec)).length === 0) return;
  throw new KilnError(
    Code.FAILED_PRECONDITION,
    spec.localState
      ? "the run's local changes have been evicted from the cache; run `kiln remote` again in the checkout that has them"
      : "the run's patches have been evicted from the cache; send the request to the API again",
  );
}
