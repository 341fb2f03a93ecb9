import { invalidArgument, quote } from '../../lib/errors.ts';
import { type Digest, formatDigest, parseDigest } from '../../protocol/digest.ts';
import { type Directory, DirectorySchema, type NodeProperties } from '../../protocol/proto/reapi.ts';
import { countEntries } from '../../protocol/tree.ts';
import { decodeMessage } from '../../protocol/wire/messages.ts';

export interface FileContent {
  readonly digest: Digest;
  /** Hard links share a mode, so this is part of what a worker caches. */
  readonly executable: boolean;
  /** Those two as text. It is made once, since staging looks each file up several times. */
  readonly key: string;
}

export interface InputFile extends FileContent {
  readonly name: string;
  readonly properties: NodeProperties | undefined;
}

/** One `Directory`, decoded and checked. */
export interface DirectoryListing {
  readonly files: readonly InputFile[];
  readonly links: Directory['symlinks'];
  readonly children: readonly { readonly name: string; readonly digest: Digest }[];
  readonly properties: NodeProperties | undefined;
  readonly entries: number;
}

export function parseDirectoryListing(digest: Digest, bytes: Uint8Array): DirectoryListing {
  const field = `directory ${formatDigest(digest)}`;
  // A copy, or an unknown field of one small directory would keep all of the reply that it came in alive.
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

/** Their order is not checked: it does no harm here, and some clients get it wrong. */
function validateEntries({ files, directories, symlinks }: Directory, field: string): void {
  const seen = new Set<string>();
  for (const { name } of [...files, ...directories, ...symlinks]) {
    if (/^\.{0,2}$|[/\0]/.test(name)) throw invalidArgument(field, `${quote(name)} is not a file name`);
    if (seen.has(name)) throw invalidArgument(field, `the name ${quote(name)} is there twice`);
    seen.add(name);
  }
  const broken = symlinks.find(({ target }) => target === '' || target.includes('\0'));
  if (broken) throw invalidArgument(field, `the link ${quote(broken.name)} has no valid target`);
}
