import { posix } from 'node:path';
import { create } from '@bufbuild/protobuf';
import { errorMessage } from '../../../lib/errors.ts';
import type { Blob } from '../../../protocol/blob.ts';
import { formatDigest } from '../../../protocol/digest.ts';
import { SHA256 } from '../../../protocol/digest-function.ts';
import { type RunOutputs, RunOutputsSchema, WantedOutputs } from '../../../protocol/proto/runs.ts';
import { parseDigestText } from '../../../protocol/resource-name.ts';
import { encodeAsBlob } from '../../../protocol/wire/messages.ts';
import type { RunContext } from '../run-context.ts';
import { listScriptFiles, type ReportedFile, readReportedFiles } from './reported-files.ts';
import { type UploadLimits, uploadOutputFiles } from './upload-outputs.ts';
import {
  getEventFilePath,
  listWorkspaceFiles,
  readWorkspaceReport,
  type WorkspaceListing,
  type WorkspaceReport,
} from './workspace-listing.ts';

/* Hands the outputs of a `kiln remote` command back through the CAS. Only files that the CAS lacks leave the workspace. */

/** An output on its way to `RunOutputs`. A file's digest is undefined until it has been hashed. */
type Output =
  { kind: 'file'; mode: number; digest?: string } | { kind: 'link'; target: string } | { kind: 'directory' };

/** Bazel gives this mode to the files that it builds. It stands in for that of a file that Bazel did not download. */
const BUILT_FILE_MODE = 0o555;

/** Returns the flags, without their dashes, that Bazel needs for `collectRunOutputs`. */
export function getOutputFlags(context: Pick<RunContext, 'assignment' | 'spec'>, home: string): string[] {
  if (context.spec.wantedOutputs === WantedOutputs.NONE) return [];
  const path = `${home}/${getEventFilePath(context)}`;
  return [`build_event_binary_file=${path}`, 'nobuild_event_binary_file_path_conversion'];
}

/**
 * Returns the encoded `RunOutputs` that the run's spec asks for. A failure is only logged, since the steps have run.
 * `mayHaveArtifacts` is false if the run is known to have left none, which saves the script that would collect them.
 */
export async function collectRunOutputs(
  context: RunContext,
  exitCode: number,
  limits: UploadLimits,
): Promise<{ outputs?: Blob; mayHaveArtifacts: boolean }> {
  const { spec, signal, printLine } = context;
  if (spec.wantedOutputs === WantedOutputs.NONE) return { mayHaveArtifacts: true };
  try {
    const report = await readWorkspaceReport(context);
    const isWanted = exitCode === 0 || spec.wantedOutputs === WantedOutputs.TEST_LOGS;
    const outputs = isWanted ? await describeOutputs(context, report, limits) : undefined;
    return {
      outputs: outputs && encodeAsBlob(SHA256, RunOutputsSchema, outputs),
      mayHaveArtifacts: !report.home || report['has-artifacts'] !== undefined,
    };
  } catch (error) {
    signal.throwIfAborted();
    printLine(`cannot collect the outputs: ${errorMessage(error)}`);
    return { mayHaveArtifacts: true };
  }
}

async function describeOutputs(
  context: RunContext,
  report: WorkspaceReport,
  limits: UploadLimits,
): Promise<RunOutputs | undefined> {
  const { wantedOutputs } = context.spec;
  if (!report.events) return undefined;
  const { execRoot, files: reported } = await readReportedFiles(report.events, wantedOutputs);
  if (!execRoot) return undefined;
  const runScript = wantedOutputs === WantedOutputs.PROGRAM ? String(report['run-script'] ?? '') : '';
  const files = [...reported, ...listScriptFiles(runScript, execRoot)];
  const listing = await listWorkspaceFiles(context, report, { execRoot, files });
  if (!listing) throw new Error("the run's system lacks GNU find");
  const outputs = mergeOutputs(files, listing);
  await uploadMissingOutputs(context, execRoot, outputs, limits);
  return create(RunOutputsSchema, {
    entries: [...outputs].map(([path, output]) => {
      if (output.kind === 'directory') return { path };
      if (output.kind === 'link') return { path, kind: { case: 'linkTarget' as const, value: output.target } };
      return { path, mode: output.mode, kind: { case: 'digest' as const, value: output.digest ?? '' } };
    }),
    shown: [...new Set(files.flatMap(({ path, isShown }) => (isShown && outputs.has(path) ? path : [])))].sort(),
    runScript,
    execRoot,
    checkoutRoot: `${String(report.home).trimEnd()}/repo`,
  });
}

/** Combines what Bazel reported with what is on the disk. */
function mergeOutputs(
  files: readonly ReportedFile[],
  { entries, followedLinks }: WorkspaceListing,
): Map<string, Output> {
  const outputs = new Map<string, Output>();
  for (const { path, digest, linkTarget } of files) {
    if (linkTarget) outputs.set(path, { kind: 'link', target: linkTarget });
    else if (digest) outputs.set(path, { kind: 'file', mode: BUILT_FILE_MODE, digest });
  }
  for (const [path, { type, mode, size, target = '', hash }] of entries) {
    const reported = outputs.get(path);
    const digest = hash ? `${hash}/${size}` : reported?.kind === 'file' ? reported.digest : undefined;
    // A runfiles manifest holds the runner's paths. Without one, a program looks in the tree itself.
    if (path.endsWith('.runfiles/MANIFEST')) continue;
    if (type === 'f') outputs.set(path, { kind: 'file', mode, digest });
    else if (type === 'd') outputs.set(path, { kind: 'directory' });
    else if (type === 'l' && !reported) outputs.set(path, { kind: 'link', target });
  }
  // A relative link from one output to another stays a link.
  for (const [path, target] of followedLinks)
    if (!target.startsWith('/') && outputs.has(posix.join(path, '..', target)))
      outputs.set(path, { kind: 'link', target });
  // Bazel also reports the files that are reached through a link to a directory.
  const isBelowLink = (path: string): boolean =>
    path.includes('/') && (outputs.get(posix.dirname(path))?.kind === 'link' || isBelowLink(posix.dirname(path)));
  return new Map([...outputs].filter(([path]) => !isBelowLink(path)));
}

/** Gives each file a digest that is in the CAS, or else removes it from `outputs`. */
async function uploadMissingOutputs(
  context: RunContext,
  execRoot: string,
  outputs: Map<string, Output>,
  limits: UploadLimits,
): Promise<void> {
  const files = [...outputs].flatMap(([path, output]) => (output.kind === 'file' ? { path, output } : []));
  const digests = [...new Set(files.flatMap(({ output }) => output.digest ?? []))]
    .map((text) => parseDigestText(text, 'an output'))
    .filter(({ size }) => size <= limits.maxBlobSize);
  const present = new Set(digests.map(formatDigest));
  for (const digest of await context.blobs.findMissing(digests, context.signal)) present.delete(formatDigest(digest));
  const absent = files.filter(({ output }) => !present.has(output.digest ?? ''));
  const uploaded = await uploadOutputFiles(context, { execRoot, paths: absent.map(({ path }) => path) }, limits);
  for (const { path, output } of absent) output.digest = uploaded.get(path);
  const lost = absent.filter(({ output }) => !output.digest);
  for (const { path } of lost) outputs.delete(path);
  if (lost.length > 0)
    context.printLine(
      `skipped ${lost.length} of the outputs, such as ${lost[0]?.path}: each must be in the cache or on the runner, ` +
        `and fit in a blob (see the server's --max-size)`,
    );
}
