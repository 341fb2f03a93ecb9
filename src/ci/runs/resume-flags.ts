import { fromBinary } from '@bufbuild/protobuf';
import { redactArgument } from '../../builds/events/redact.ts';
import type { RunRow } from '../../builds/tables.ts';
import { KilnError } from '../../lib/errors.ts';
import { tryOrError } from '../../lib/results.ts';
import { type RunSpec, RunSpecSchema } from '../../protocol/proto/runs.ts';
import type { RequestContext } from '../../transport/admission/request-context.ts';
import { parseRepo } from '../git/git-names.ts';
import { parseRunSettings, SNAPSHOT_OVERRIDE_PROPERTY } from '../run-settings.ts';
import { findRun, type RunsDeps } from './deps.ts';
import { authorizeRunInitiator } from './initiators.ts';
import { computeWorkspaceKeys } from './specs.ts';
import type { SnapshotResumption } from './views.ts';

/** These properties choose and save snapshots. Without them, the command resumes this one and saves none. */
const SNAPSHOT_PROPERTIES = [SNAPSHOT_OVERRIDE_PROPERTY, 'remote-snapshot-save-policy', 'snapshot-read-policy'];

/** Returns how the caller resumes the snapshot of a run from `kiln remote` or the API, or why the caller cannot. */
export function describeResumption(deps: RunsDeps, run: RunRow, context: RequestContext): SnapshotResumption {
  const spec = fromBinary(RunSpecSchema, run.spec);
  const initiator = tryOrError(() => authorizeRunInitiator(deps, context, { ...spec, useSystemGitCredentials: false }));
  if (initiator instanceof KilnError || !context.hasPermission('execute', 'Execute', run.instance))
    return { refusal: 'Resuming a snapshot starts a run, which you may not do.' };
  if (computeWorkspaceKeys(spec, initiator.owner).scope !== run.scope)
    return {
      refusal:
        initiator.role === 'write'
          ? 'This run was not trusted, so a trusted run cannot resume its snapshot.'
          : 'An untrusted run resumes only the snapshots of its own caller.',
    };
  // A snapshot resumes only with the same image and limits, and on a runner like the one that saved it.
  const properties = Object.entries(spec.platform).filter(([name]) => !SNAPSHOT_PROPERTIES.includes(name));
  const headers = spec.headers.filter((header) => !SNAPSHOT_PROPERTIES.some((name) => header.includes(`.${name}=`)));
  const hasNoSecret = (setting: string): boolean => redactArgument(setting) === setting;
  return {
    repo: parseRepo(spec.repo).name,
    flags: [
      ...(run.instance ? [`--instance-name=${run.instance}`] : []),
      `--run_from_snapshot=${run.build}`,
      '--skip_auto_checkout',
      ...properties
        .map((property) => property.join('='))
        .filter(hasNoSecret)
        .map((property) => `--runner_exec_properties=${property}`),
      ...headers.filter(hasNoSecret).map((header) => `--remote_run_header=${header}`),
    ],
  };
}

/**
 * Gives a run that names a snapshot and checks nothing out the repository of that snapshot, so that the command works
 * in any directory. The spec is returned as it is unless `owner` could have resumed the snapshot from that repository.
 */
export async function adoptSnapshotRepo(deps: RunsDeps, spec: RunSpec, owner: string): Promise<RunSpec> {
  const { fromSnapshot } = parseRunSettings(spec);
  const saver = fromSnapshot && spec.skipCheckout ? await findRun(deps, fromSnapshot) : undefined;
  if (!saver) return spec;
  const { name, url } = parseRepo(fromBinary(RunSpecSchema, saver.spec).repo);
  // The address may hold the other caller's password. The local branch belongs to another repository, if to any.
  const adopted = { ...spec, repo: url?.replace(/\/\/[^/]*@/, '//') ?? name, branch: saver.branch };
  const isOtherRepo = parseRepo(spec.repo).name !== name;
  return isOtherRepo && computeWorkspaceKeys(adopted, owner).scope === saver.scope ? adopted : spec;
}
