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
/**
 * Other servers' workers may attach `Any` messages of unknown types, which would make `toJson` throw. This registry
 * decodes them as a message with no fields, so only their type URL is printed.
 */
const registry: Registry = {
  ...knownTypes,
  getMessage: (name) => knownTypes.getMessage(name) ?? { ...EmptySchema, typeName: name },
};

/** Converts a message to protobuf's canonical JSON form. */
export function toProtoJson<Schema extends DescMessage>(schema: Schema, message: MessageShape<Schema>): JsonValue {
  return toJson(schema, message, { registry });
}

export function formatDigestMessage(digest: Digest | undefined): string {
  return digest ? `${digest.hash}/${digest.sizeBytes}` : '';
}

/** Rows of a label and a value. `omitEmptyRows` drops those whose value is empty, undefined or false. */
export type LabelledRows = (readonly [string, string | undefined | false])[];

export function formatResultRows(result: ActionResult): LabelledRows {
  const { exitCode, stdoutDigest, stderrDigest, outputFiles, outputDirectories, outputSymlinks, executionMetadata } =
    result;
  return [
    ['Exit code', String(exitCode)],
    ['Worker', executionMetadata?.worker],
    ['Stdout', formatDigestMessage(stdoutDigest)],
    ['Stderr', formatDigestMessage(stderrDigest)],
    ...outputFiles.map(({ path, digest }) => ['File', `${formatDigestMessage(digest)} ${path}`] as const),
    ...outputDirectories.map(
      ({ path, rootDirectoryDigest, treeDigest }) =>
        ['Directory', `${formatDigestMessage(rootDirectoryDigest ?? treeDigest)} ${path}`] as const,
    ),
    ...outputSymlinks.map(({ path, target }) => ['Symlink', `${path} -> ${target}`] as const),
  ];
}

export function omitEmptyRows(rows: LabelledRows): string[][] {
  return rows.flatMap(([label, value]) => (value ? [[label, value]] : []));
}
