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

const known = createRegistry(ActionResultSchema.file, PreconditionFailureSchema.file);
/** Another server's workers may attach messages of their own. Those are shown by their type alone. */
const registry: Registry = { ...known, getMessage: (name) => known.getMessage(name) ?? EmptySchema };

/** Protobuf's own JSON. */
export function asJson<Schema extends DescMessage>(schema: Schema, message: MessageShape<Schema>): JsonValue {
  return toJson(schema, message, { registry });
}

export function digestText(digest: Digest | undefined): string {
  return digest ? `${digest.hash}/${digest.sizeBytes}` : '';
}

/** Labels and their values. */
export type Rows = (readonly [string, string | undefined | false])[];

export function resultRows(result: ActionResult): Rows {
  const { exitCode, stdoutDigest, stderrDigest, outputFiles, outputDirectories, outputSymlinks, executionMetadata } =
    result;
  return [
    ['Exit code', String(exitCode)],
    ['Ran on', executionMetadata?.worker],
    ['Stdout', digestText(stdoutDigest)],
    ['Stderr', digestText(stderrDigest)],
    ...outputFiles.map(({ path, digest }) => ['File', `${digestText(digest)} ${path}`] as const),
    ...outputDirectories.map(
      (each) => ['Directory', `${digestText(each.rootDirectoryDigest ?? each.treeDigest)} ${each.path}`] as const,
    ),
    ...outputSymlinks.map(({ path, target }) => ['Link', `${path} -> ${target}`] as const),
  ];
}

/** Those that have a value. */
export function filled(rows: Rows): string[][] {
  return rows.flatMap(([label, value]) => (value ? [[label, value]] : []));
}
