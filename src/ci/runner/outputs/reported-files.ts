import { isUtf8 } from 'node:buffer';
import { unescape as percentDecode } from 'node:querystring';
import { fromBinary } from '@bufbuild/protobuf';
import { BinaryReader } from '@bufbuild/protobuf/wire';
import { yieldIfDue } from '../../../lib/async/yield.ts';
import { TestStatus } from '../../../protocol/proto/bazel-events.ts';
import { type EventFile, OutputEventSchema } from '../../../protocol/proto/bazel-output-events.ts';
import { WantedOutputs } from '../../../protocol/proto/runs.ts';

/** A file, a directory or a symlink that Bazel reported. */
export interface ReportedFile {
  /** The path relative to the execution root. */
  readonly path: string;
  readonly isShown: boolean;
  readonly isDirectory?: boolean;
  /** The digest as HASH/SIZE, if Bazel gave it. */
  readonly digest?: string;
  /** This is set for a symlink that its rule declared as one. */
  readonly linkTarget?: string;
}

/** Reads Bazel's binary event file, and returns the execution root and the files of the wanted kind. */
export async function readReportedFiles(
  events: Uint8Array,
  wanted: WantedOutputs,
): Promise<{ execRoot: string; files: ReportedFile[] }> {
  let execRoot = '';
  const files: ReportedFile[] = [];
  // The events of tests give absolute paths.
  const absolute: { file: EventFile; isShown: boolean }[] = [];
  for (const reader = new BinaryReader(events); reader.pos < reader.len; await yieldIfDue()) {
    const event = fromBinary(OutputEventSchema, reader.bytes(), { readUnknownFields: false });
    execRoot = event.workspaceInfo?.localExecRoot ?? execRoot;
    if (wanted === WantedOutputs.TEST_LOGS) {
      const hasPassed = event.testResult?.status === TestStatus.PASSED;
      for (const file of [...(event.testResult?.testActionOutput ?? []), ...(event.buildToolLogs?.files ?? [])])
        if (file.name.endsWith('.lcov') || (event.testResult && !hasPassed))
          absolute.push({ file, isShown: ['test.log', 'coverage_report.lcov'].includes(file.name) });
      continue;
    }
    for (const file of event.completed?.directoryOutput ?? [])
      files.push({ path: getPath(file), isShown: false, isDirectory: true });
    for (const file of event.namedSetOfFiles?.files ?? []) {
      const digest = /^[0-9a-f]{64}$/.test(file.digest) ? `${file.digest}/${file.length}` : undefined;
      files.push({ path: getPath(file), isShown: true, digest, linkTarget: file.symlinkTargetPath || undefined });
    }
  }
  execRoot = fixEncoding(execRoot);
  for (const { file, isShown } of absolute) {
    const path = fixEncoding(percentDecode(file.uri.slice('file://'.length)));
    if (path.startsWith(`${execRoot}/`)) files.push({ path: path.slice(execRoot.length + 1), isShown });
  }
  return { execRoot, files: files.filter(({ path }) => isBelowRoot(path)) };
}

/**
 * Returns the paths that the script of `bazel run` may need: each that it names in the execution root, and the runfiles
 * beside it. They include the program, and the wrapper of a test or of `--run_under`. Not all of them exist.
 */
export function listScriptFiles(script: string, execRoot: string): ReportedFile[] {
  const marked = script.replaceAll(`${execRoot}/`, ' ');
  const paths = [...marked.matchAll(/(?<=^|[\s='])(?:bazel-out|external)\/[^\s']+/g)]
    // A path inside a runfiles tree stands for the whole tree, and the files that a test is to write are not inputs.
    .map(([path]) => path.replace(/\.runfiles(\/.*)?$/, ''))
    .filter((path) => isBelowRoot(path) && !/^bazel-out\/[^/]+\/(testlogs\/|bin\/?$)/.test(path));
  return [...new Set(paths)].flatMap((path) => [path, `${path}.runfiles`]).map((path) => ({ path, isShown: false }));
}

function getPath({ pathPrefix, name }: EventFile): string {
  return fixEncoding([...pathPrefix, name].join('/'));
}

function isBelowRoot(path: string): boolean {
  return !/(^|\/)\.{0,2}(\/|$)|\0/.test(path);
}

/** Bazel before version 8 reads the bytes of a path as Latin-1. */
function fixEncoding(text: string): string {
  if (!/[\u0080-\u00ff]/.test(text) || /[\u0100-\uffff]/.test(text)) return text;
  const bytes = Buffer.from(text, 'latin1');
  return isUtf8(bytes) ? bytes.toString() : text;
}
