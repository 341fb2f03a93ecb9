import {
  createRegistry,
  type DescMessage,
  type JsonValue,
  type MessageShape,
  type Registry,
  toJson,
} from '@bufbuild/protobuf';
import { EmptySchema } from '@bufbuild/protobuf/wkt';
import { type ActionResult, ActionResultSchema, type Digest } from '../../../protocol/proto/reapi.ts';
import { PreconditionFailureSchema } from '../../../protocol/proto/status.ts';

const knownTypes = createRegistry(ActionResultSchema.file, PreconditionFailureSchema.file);
/** Another server's workers may attach messages of their own. Those are shown by their type alone. */
const registry: Registry = { ...knownTypes, getMessage: (name) => knownTypes.getMessage(name) ?? EmptySchema };

/** Protobuf's own JSON. */
export function toProtoJson<Schema extends DescMessage>(schema: Schema, message: MessageShape<Schema>): JsonValue {
  return toJson(schema, message, { registry });
}

export function formatDigestMessage(digest: Digest | undefined): string {
  return digest ? `${digest.hash}/${digest.sizeBytes}` : '';
}

/** Labels and their values. */
export type LabelledRows = (readonly [string, string | undefined | false])[];

export function formatResultRows(result: ActionResult): LabelledRows {
  const { exitCode, stdoutDigest, stderrDigest, outputFiles, outputDirectories, outputSymlinks, executionMetadata } =
    result;
  return [
    ['Exit code', String(exitCode)],
    ['Ran on', executionMetadata?.worker],
    ['Stdout', formatDigestMessage(stdoutDigest)],
    ['Stderr', formatDigestMessage(stderrDigest)],
    ...outputFiles.map(({ path, digest }) => ['File', `${formatDigestMessage(digest)} ${path}`] as const),
    ...outputDirectories.map(
      (each) =>
        ['Directory', `${formatDigestMessage(each.rootDirectoryDigest ?? each.treeDigest)} ${each.path}`] as const,
    ),
    ...outputSymlinks.map(({ path, target }) => ['Link', `${path} -> ${target}`] as const),
  ];
}

/** Those that have a value. */
export function omitEmptyRows(rows: LabelledRows): string[][] {
  return rows.flatMap(([label, value]) => (value ? [[label, value]] : []));
}
