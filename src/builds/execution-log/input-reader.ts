import type { ByteSpan, FieldCursor } from '../../protocol/wire/field-cursor.ts';
import { ensureCapacity } from '../requests/text-pool.ts';
import type { IndexWriter } from './index-writer.ts';
import { createDamagedLogError } from './log-errors.ts';
import { NodeKind } from './log-index.ts';
import { decodeLogText } from './log-text.ts';
import { forEachVarint, getFieldNumber, LAST_ID_FIELD, PAIR_TAGS, RUNFILES_TAGS } from './spawn-proto.ts';

const HEX_VALUES = Int8Array.from({ length: 256 }, (_, byte) => '0123456789abcdef'.indexOf(String.fromCharCode(byte)));
/** Bazel counts its ids up from 1, so they index an array. Those above this, which it never reaches, go in a map. */
const MAX_DENSE_ID = 2 ** 23;
const SPARSE_ID_SIZE = 64;
/** Before Bazel 7.4, a runfiles tree is a directory, in which only the name tells the files that Bazel added. */
const OLD_EMPTY_RUNFILE = /\.runfiles\/.*\/(__init__\.py|\.runfile)$/s;

/** Adds the entries that describe files, and sets of them, to an index. Each method returns the new node. */
export class InputReader {
  readonly #writer: IndexWriter;
  #denseIds = new Uint32Array(1024);
  readonly #sparseIds = new Map<number, number>();

  constructor(writer: IndexWriter) {
    this.#writer = writer;
  }

  setNode(id: number, node: number): void {
    if (id > MAX_DENSE_ID) {
      this.#writer.charge(SPARSE_ID_SIZE);
      this.#sparseIds.set(id, node);
      return;
    }
    this.#denseIds = ensureCapacity(this.#denseIds, id + 1);
    this.#denseIds[id] = node;
  }

  /** Returns the node of an earlier entry. The id 0 stands for the empty set. */
  getNode(id: number): number {
    if (id === 0) return 0;
    const node = id > MAX_DENSE_ID ? this.#sparseIds.get(id) : this.#denseIds[id];
    if (!node) throw createDamagedLogError(`it refers to the entry ${id} before it defines it`);
    return node;
  }

  /** `toPath` turns the path in the message into the file's whole path. */
  readFile(message: FieldCursor, toPath?: (name: string) => string): number {
    let name: ByteSpan = { bytes: message.bytes, start: 0, end: 0 };
    let digest: number[] = [];
    for (const field = message.enter(); field.next(); ) {
      if (field.tag === PAIR_TAGS.name) name = field.span();
      else if (field.tag === PAIR_TAGS.value) digest = this.readDigest(field);
    }
    if (!toPath) return this.#writer.add(NodeKind.FILE, this.#writer.intern(name), digest);
    const path = toPath(decodeLogText(name));
    const kind = digest.length === 0 && OLD_EMPTY_RUNFILE.test(path) ? NodeKind.EMPTY_RUNFILE : NodeKind.FILE;
    return this.#writer.add(kind, this.#writer.internText(path), digest);
  }

  /** Returns the words of a `FILE` node. */
  readDigest(message: FieldCursor): number[] {
    const { bytes } = message;
    let start = 0;
    let end = 0;
    let size = 0;
    for (const field = message.enter(); field.next(); ) {
      if (field.tag === PAIR_TAGS.name) ({ start, end } = field);
      else if (field.tag === PAIR_TAGS.number) size = field.value;
    }
    const { fn } = this.#writer.index.settings;
    if (size === 0 && (start === end || bytes.toString('latin1', start, end) === fn.emptyHash)) return [];
    const words = [size % 2 ** 32, Math.floor(size / 2 ** 32)];
    // An invalid digit has the value -1, which makes `invalid` negative for good.
    let invalid = end - start === fn.hashLength && size < 2 ** 48 ? 0 : -1;
    for (let at = start; at < end && invalid >= 0; ) {
      let word = 0;
      for (let shift = 0; shift < 32; shift += 8) {
        const high = HEX_VALUES[bytes[at++] as number] as number;
        const low = HEX_VALUES[bytes[at++] as number] as number;
        invalid |= high | low;
        word |= ((high << 4) | low) << shift;
      }
      words.push(word);
    }
    if (invalid < 0) throw createDamagedLogError(`a digest is not one of ${fn.name}`);
    return words;
  }

  readDirectory(message: FieldCursor): number {
    const path = readName(message);
    const files: number[] = [];
    for (const field = message.enter(); field.next(); ) {
      if (field.tag === PAIR_TAGS.value) files.push(this.readFile(field, (name) => `${path}/${name}`));
    }
    return this.#writer.add(NodeKind.DIRECTORY, this.#writer.internText(path), files);
  }

  /** Reads a symlink or a symlink action. The first has the link before its target, and the second after it. */
  readLink(message: FieldCursor, kind: NodeKind.SYMLINK | NodeKind.SYMLINK_ACTION): number {
    let first = 0;
    let second = 0;
    for (const field = message.enter(); field.next(); ) {
      if (field.tag === PAIR_TAGS.name) first = this.#writer.intern(field);
      else if (field.tag === PAIR_TAGS.value) second = this.#writer.intern(field);
    }
    return kind === NodeKind.SYMLINK
      ? this.#writer.add(kind, first, [second])
      : this.#writer.add(kind, second, [first]);
  }

  readInputSet(message: FieldCursor): number {
    const members: number[] = [];
    for (const field = message.enter(); field.next(); ) {
      if (getFieldNumber(field) <= LAST_ID_FIELD) this.#addMembers(members, field);
    }
    return this.#writer.add(NodeKind.SET, 0, members);
  }

  /** The links have relative paths, until `readRunfilesTree` copies them into a tree. */
  readSymlinkEntrySet(message: FieldCursor): number {
    const sets: number[] = [];
    const links: number[] = [];
    for (const field = message.enter(); field.next(); ) {
      if (getFieldNumber(field) === 2) this.#addMembers(sets, field);
      if (field.tag !== PAIR_TAGS.name) continue;
      let target = 0;
      for (const part = field.enter(); part.next(); )
        if (part.tag === PAIR_TAGS.number) target = this.getNode(part.value);
      const path = this.#writer.internText(readName(field));
      links.push(
        this.#writer.add(target ? NodeKind.RUNFILES_LINK : NodeKind.EMPTY_RUNFILE, path, target ? [target] : []),
      );
    }
    return this.#writer.add(NodeKind.SET, 0, sets.concat(links));
  }

  readRunfilesTree(message: FieldCursor): number {
    const writer = this.#writer;
    const { settings } = writer.index;
    const root = readName(message);
    const inRoot = (name: string): string => `${root}/${name}`;
    const inWorkspace = (name: string): string =>
      inRoot(name.startsWith('../') ? name.slice(3) : `${settings.workspaceDirectory}/${name}`);
    let symlinks: number[] = [];
    let rootSymlinks: number[] = [];
    const inputs: number[] = [];
    const emptyFiles: number[] = [];
    const manifests: number[] = [];
    for (const field = message.enter(); field.next(); ) {
      const { tag, value } = field;
      if (tag === RUNFILES_TAGS.inputSet) inputs.push(this.getNode(value));
      else if (tag === RUNFILES_TAGS.symlinks) symlinks = this.#placeLinks(value, inWorkspace);
      else if (tag === RUNFILES_TAGS.rootSymlinks) rootSymlinks = this.#placeLinks(value, inRoot);
      else if (tag === RUNFILES_TAGS.repoMapping) manifests.push(this.readFile(field, () => inRoot('_repo_mapping')));
      else if (tag === RUNFILES_TAGS.legacyExternal) settings.hasLegacyExternalRunfiles = value !== 0;
      else if (tag === RUNFILES_TAGS.emptyFile) {
        emptyFiles.push(writer.add(NodeKind.EMPTY_RUNFILE, writer.internText(inWorkspace(decodeLogText(field))), []));
      }
    }
    const members = symlinks.concat(inputs, emptyFiles, rootSymlinks, manifests);
    return writer.add(NodeKind.RUNFILES_TREE, writer.internText(root), members);
  }

  #addMembers(members: number[], ids: FieldCursor): void {
    // An id of one byte takes eight in `members`, so a long list has to be refused before it is read.
    this.#writer.charge(ids.end - ids.start);
    forEachVarint(ids, (id) => members.push(this.getNode(id)));
  }

  #placeLinks(setId: number, toPath: (name: string) => string): number[] {
    const { index } = this.#writer;
    const isSet = (node: number): boolean => index.getKind(node) === NodeKind.SET;
    const placed: number[] = [];
    for (const node of index.walk(this.getNode(setId), isSet)) {
      this.#writer.charge(1 + index.countWords(node));
      if (isSet(node)) continue;
      const path = this.#writer.internText(toPath(index.getPath(node)));
      placed.push(this.#writer.add(index.getKind(node), path, index.listWords(node)));
    }
    return placed;
  }
}

function readName(message: FieldCursor): string {
  for (const field = message.enter(); field.next(); ) if (field.tag === PAIR_TAGS.name) return decodeLogText(field);
  return '';
}
