import { invalidArgument } from '../../lib/errors.ts';
import type { Digest } from '../../protocol/digest.ts';
import type { DigestFunction } from '../../protocol/digest-function.ts';
import type { Digest as DigestMessage } from '../../protocol/proto/reapi.ts';
import type { EncodedResult } from '../../protocol/wire/encoded-result.ts';
import type { ByteSpan } from '../../protocol/wire/field-cursor.ts';
import { readDigest } from '../../protocol/wire/read-digest.ts';

/** The digests that appear directly in a result. Its trees and directories refer to more blobs. */
export interface ResultDigests {
  /** The output files, stdout and stderr. */
  readonly files: Digest[];
  readonly trees: Digest[];
  readonly rootDirectories: Digest[];
}

/** Throws INVALID_ARGUMENT, naming the field, if a digest is malformed or a required one is missing. */
export function parseResultDigests(result: EncodedResult, fn: DigestFunction): ResultDigests {
  // This runs for every output file of every cache hit, so it avoids building a field name, or a closure to build one,
  // for each file. It parses with a constant name. If that throws, it parses the same bytes again with the exact name,
  // which throws the same error, but says which file is at fault. A file's `contents` is its encoded digest.
  const files = result.files.map(({ contents }, index) => {
    try {
      return readDigest(contents, 'action_result.output_files', fn);
    } catch {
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

/** Returns false for an absent digest, and for the empty message that some clients send instead. */
export function isDigestSet(digest: DigestMessage | undefined): digest is DigestMessage {
  return digest !== undefined && (digest.hash !== '' || digest.sizeBytes !== 0n);
}

/** Like `isDigestSet`, for an encoded digest. An empty message is encoded as zero bytes. */
function isPresent(digest: ByteSpan | undefined): digest is ByteSpan {
  return digest !== undefined && digest.end > digest.start;
}
