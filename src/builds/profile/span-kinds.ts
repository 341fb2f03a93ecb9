import type { ProfileSpanKind } from './views.ts';

/** The categories are the descriptions in Bazel's `ProfilerTask`. */
const KINDS_BY_CATEGORY = new Map<unknown, ProfileSpanKind>([
  ['action processing', 'action'],
  ['critical path component', 'critical'],
  ['Fetching repository', 'fetch'],
  ['Remote execution queuing time', 'workerQueue'],
  ['action resource lock', 'localQueue'],
  ['borrowing a worker', 'localQueue'],
  ['remote action cache check', 'lookup'],
  ['Remote execution upload time', 'upload'],
  ['remote output download', 'download'],
  ['Remote execution file fetching', 'workerTransfer'],
  ['Remote execution process wall time', 'remoteRun'],
  ['local action execution', 'localRun'],
  ['Local execution process wall time', 'localRun'],
  ['local execution in worker', 'localRun'],
  ['waiting for response from worker', 'localRun'],
]);

const REPOSITORY_NAME = /^(?:@*|\/\/(?:external)?:)[\w.+~-]+$/;

export function classifySpan(category: unknown, name: string): ProfileSpanKind {
  const kind = KINDS_BY_CATEGORY.get(category);
  // Bazel files a worker's upload of its outputs under the same category as its own uploads.
  if (kind === 'upload' && name === 'upload') return 'workerTransfer';
  // Older versions have only this span for a fetch. The commands that a repository rule runs have the category too.
  if (category === 'Starlark repository function call' && REPOSITORY_NAME.test(name)) return 'fetch';
  // A collector that runs beside the program reports its cycles too, and those are not pauses.
  if (category === 'gc notification') return /minor|major|pause/i.test(name) ? 'gc' : 'other';
  // A command in a sandbox has no category of its own.
  return kind ?? (name === 'subprocess.run' ? 'localRun' : 'other');
}
