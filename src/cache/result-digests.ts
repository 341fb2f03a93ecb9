import { type Digest, parseDigest } from '../core/digest.ts';
import type { DigestFunction } from '../core/digest-function.ts';
import { invalidArgument } from '../core/errors.ts';
import { onceIfFrozen } from '../core/frozen.ts';
import type { ActionResult, Digest as DigestMessage } from '../proto/reapi.ts';

/** The blobs that a result names itself. Its trees and directories name more. */
export interface ResultDigests {
  /** Output files, stdout and stderr. */
  readonly files: readonly Digest[];
  readonly trees: readonly Digest[];
  readonly rootDirectories: readonly Digest[];
}

/** Throws INVALID_ARGUMENT, naming the field, for a digest that is malformed or is needed and absent. */
export function resultDigests(result: ActionResult, fn: DigestFunction): ResultDigests {
  const known = byFunction(result);
  const digests = known.get(fn) ?? parseDigests(result, fn);
  known.set(fn, digests);
  return digests;
}

const byFunction = onceIfFrozen((_: ActionResult) => new Map<DigestFunction, ResultDigests>());

function parseDigests(result: ActionResult, fn: DigestFunction): ResultDigests {
  const optional = (digest: DigestMessage | undefined, field: string): Digest[] =>
    isSet(digest) ? [parseDigest(digest, `action_result.${field}`, fn)] : [];
  const digests: Record<keyof ResultDigests, Digest[]> = {
    files: [
      ...result.outputFiles.map(({ digest }, index) =>
        parseDigest(digest, `action_result.output_files[${index}].digest`, fn),
      ),
      ...optional(result.stdoutDigest, 'stdout_digest'),
      ...optional(result.stderrDigest, 'stderr_digest'),
    ],
    trees: [],
    rootDirectories: [],
  };
  for (const [index, { treeDigest, rootDirectoryDigest }] of result.outputDirectories.entries()) {
    const field = `output_directories[${index}]`;
    if (!isSet(treeDigest) && !isSet(rootDirectoryDigest)) {
      throw invalidArgument(`action_result.${field}`, 'tree_digest or root_directory_digest is required');
    }
    digests.trees.push(...optional(treeDigest, `${field}.tree_digest`));
    digests.rootDirectories.push(...optional(rootDirectoryDigest, `${field}.root_directory_digest`));
  }
  return digests;
}

/** Some clients send a blank digest where they mean none. */
export function isSet(digest: DigestMessage | undefined): digest is DigestMessage {
  return digest !== undefined && (digest.hash !== '' || digest.sizeBytes !== 0n);
}
