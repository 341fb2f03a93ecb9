import { invalidArgument, quote } from '../../lib/errors.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { type Directory, DirectorySchema, type NodeProperties } from '../../protocol/proto/reapi.ts';
import { countEntries } from '../../protocol/tree.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';

/** What identifies a file in a worker's input cache. */
export interface FileContent {
  readonly digest: Digest;
  /** Hard links share their mode, so a worker caches executable and non-executable copies separately. */
  readonly executable: boolean;
  /**
   * The digest and the executable bit as a map key. It is computed once, because a worker looks it up several times.
   */
  readonly key: string;
}

export interface InputFile extends FileContent {
  readonly name: string;
  readonly properties: NodeProperties | undefined;
}

/** A decoded and validated `Directory` message. */
export interface DirectoryListing {
  readonly files: readonly InputFile[];
  readonly links: Directory['symlinks'];
  readonly children: readonly { readonly name: string; readonly digest: Digest }[];
  readonly properties: NodeProperties | undefined;
  /** The number of files, symlinks and subdirectories directly in this directory. */
  readonly entries: number;
}

/** Decodes a `Directory`. Throws INVALID_ARGUMENT if it is malformed or has an unsafe or duplicate name. */
export function parseDirectoryListing(digest: Digest, bytes: Uint8Array): DirectoryListing {
  const field = `directory ${formatDigest(digest)}`;
  // Decode a copy. protobuf-es keeps an unknown field as a view of `bytes`, which may be part of a large batch response
  // and would keep all of it alive.
  const directory = decodeMessage(DirectorySchema, new Uint8Array(bytes), field);
  validateEntries(directory, field);
  return {
    files: directory.files.map(({ name, digest: wire, isExecutable: executable, nodeProperties: properties }) => {
      const content = parseDigest(wire, field, digest.fn);
      return { name, digest: content, executable, key: `${formatDigest(content)}${executable ? 'x' : ''}`, properties };
    }),
    links: directory.symlinks,
    children: directory.directories.map((node) => ({
      name: node.name,
      digest: parseDigest(node.digest, field, digest.fn),
    })),
    properties: directory.nodeProperties,
    entries: countEntries(directory),
  };
}

/**
 * Checks names and symlink targets. The protocol also requires sorted entries, which is not checked: the order does not
 * matter here, and some clients get it wrong.
 */
function validateEntries({ files, directories, symlinks }: Directory, field: string): void {
  const seen = new Set<string>();
  for (const { name } of [...files, ...directories, ...symlinks]) {
    // Reject an empty name, `.`, `..`, and any name with a slash or NUL.
    if (/^\.{0,2}$|[/\0]/.test(name)) throw invalidArgument(field, `${quote(name)} is not a file name`);
    if (seen.has(name)) throw invalidArgument(field, `the name ${quote(name)} appears twice`);
    seen.add(name);
  }
  const broken = symlinks.find(({ target }) => target === '' || target.includes('\0'));
  if (broken) throw invalidArgument(field, `the target of the symlink ${quote(broken.name)} is empty or contains NUL`);
}
