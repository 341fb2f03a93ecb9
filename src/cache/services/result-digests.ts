import { invalidArgument } from '../../lib/errors.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { Digest as DigestMessage } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ByteSpan } from '../../protocol/wire/field-cursor.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';

/** The blobs that a result names itself. Its trees and directories name more. */
export interface ResultDigests {
  /** Output files, stdout and stderr. */
  readonly files: Digest[];
  readonly trees: Digest[];
  readonly rootDirectories: Digest[];
}

/** Throws INVALID_ARGUMENT, naming the field, for a digest that is malformed or is needed and absent. */
export function parseResultDigests(result: EncodedResult, fn: DigestFunction): ResultDigests {
  const files = result.files.map(({ contents }, index) => {
    try {
      return readDigest(contents, 'action_result.output_files', fn);
    } catch {
      // Only an error needs the file's place, and it is too costly to format for each one.
      return readDigest(contents, `action_result.output_files[${index}].digest`, fn);
    }
  });
  const { stdoutDigest, stderrDigest } = result;
  if (isPresent(stdoutDigest)) files.push(readDigest(stdoutDigest, 'action_result.stdout_digest', fn));
  if (isPresent(stderrDigest)) files.push(readDigest(stderrDigest, 'action_result.stderr_digest', fn));
  const digests: ResultDigests = { files, trees: [], rootDirectories: [] };
  for (const [index, { treeDigest: tree, rootDirectoryDigest: root }] of result.directories.entries()) {
    const field = `action_result.output_directories[${index}]`;
    if (!isPresent(tree) && !isPresent(root)) {
      throw invalidArgument(field, 'tree_digest or root_directory_digest is required');
    }
    if (isPresent(tree)) digests.trees.push(readDigest(tree, `${field}.tree_digest`, fn));
    if (isPresent(root)) digests.rootDirectories.push(readDigest(root, `${field}.root_directory_digest`, fn));
  }
  return digests;
}

/** Some clients send a blank digest where they mean none. */
export function isDigestSet(digest: DigestMessage | undefined): digest is DigestMessage {
  return digest !== undefined && (digest.hash !== '' || digest.sizeBytes !== 0n);
}

/** A blank digest is encoded as no bytes. */
function isPresent(digest: ByteSpan | undefined): digest is ByteSpan {
  return digest !== undefined && digest.end > digest.start;
}
