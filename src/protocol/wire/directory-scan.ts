import type { Digest } from '../digest.ts';
import type { DigestFunction } from '../digest-function.ts';
import { DirectoryNodeSchema, DirectorySchema, FileNodeSchema } from '../proto/reapi.ts';
import { delimitedTag, FieldCursor, findField, toSpan } from './field-cursor.ts';
import { readDigest } from './read-digest.ts';

/* A tag is the number that precedes a field on the wire. It combines the field's number and its wire type. */
const SYMLINK = delimitedTag(DirectorySchema.field.symlinks);
const NODES = {
  files: { tag: delimitedTag(DirectorySchema.field.files), digestTag: delimitedTag(FileNodeSchema.field.digest) },
  directories: {
    tag: delimitedTag(DirectorySchema.field.directories),
    digestTag: delimitedTag(DirectoryNodeSchema.field.digest),
  },
};

/** Counts the files, directories and symlinks of an encoded `Directory`. `name` identifies it in errors. */
export function countEncodedEntries(directory: Uint8Array, name: string): number {
  let count = 0;
  for (const field = new FieldCursor(toSpan(directory), name); field.next(); ) {
    if (field.tag === NODES.files.tag || field.tag === NODES.directories.tag || field.tag === SYMLINK) count++;
  }
  return count;
}

/**
 * Yields the digests of an encoded `Directory`'s files or subdirectories, and throws if one is missing or invalid.
 * `name` identifies the directory in errors.
 */
export function* readNodeDigests(
  directory: Uint8Array,
  { kind, fn, name }: { kind: keyof typeof NODES; fn: DigestFunction; name: string },
): Generator<Digest> {
  const { tag, digestTag } = NODES[kind];
  for (const field = new FieldCursor(toSpan(directory), name); field.next(); ) {
    if (field.tag === tag) yield readDigest(findField(field, digestTag, name), name, fn);
  }
}
