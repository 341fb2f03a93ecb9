import type { BigIntStats } from 'node:fs';
import { KiB } from '../../../../lib/units.ts';
import { ExportedTree, type TreeLayout } from './exported-tree.ts';
import { computeFileId, type ExportedFile, FileHandles } from './file-handles.ts';
import type { XdrReader, XdrValue } from './xdr.ts';

/* The procedures of NFS version 3 and of its MOUNT protocol (RFC 1813) that Linux calls for a read-only mount. */

/** Reads a call's arguments and returns its results. It throws if the arguments are malformed. */
export type RpcProcedure = (args: XdrReader) => XdrValue[];
/** Maps a program's number, and then a procedure's, to the procedure. */
export type RpcPrograms = Readonly<Record<number, Readonly<Record<number, RpcProcedure>>>>;

const NFS_PROGRAM = 100_003;
const MOUNT_PROGRAM = 100_005;
const ACL_PROGRAM = 100_227;
const PROCEDURE = {
  null: 0,
  mount: 1,
  getattr: 1,
  getacl: 1,
  lookup: 3,
  access: 4,
  readlink: 5,
  read: 6,
  readdir: 16,
  fsstat: 18,
  fsinfo: 19,
  pathconf: 20,
};
const STATUS = { OK: 0, ENOENT: 2, EIO: 5, EACCES: 13, ENOTDIR: 20, EINVAL: 22, ENAMETOOLONG: 63, ESTALE: 70 };
const FILE_TYPE = { file: 1, directory: 2, symlink: 5 };
const AUTH_UNIX = 1;
/** The bits of ACCESS for reading, looking up and executing. */
const READ_ONLY_ACCESS = 0x23;
/** The bits of FSINFO that say that there are symlinks, and that PATHCONF is the same for all files. */
const FILE_SYSTEM_PROPERTIES = 0xa;
/** Most results have optional attributes, which are a flag and then the attributes. */
const NO_ATTRIBUTES = 0;
const MAX_TRANSFER_SIZE = 256 * KiB;
/** The most that a READDIR result takes apart from its entries, and that an entry takes apart from its name. */
const LISTING_OVERHEAD = 128;
const ENTRY_OVERHEAD = 28;
const NANOSECONDS = 1_000_000_000n;

/** Returns the programs that export each of `layouts`, read-only, under a slash and its name. */
export function createNfsPrograms(layouts: Readonly<Record<string, TreeLayout>>): RpcPrograms {
  const names = Object.keys(layouts).map((name) => `/${name}`);
  const trees = Object.values(layouts).map((layout) => new ExportedTree(layout));
  const handles = new FileHandles(trees);

  /** Defines a procedure whose first argument is a file handle. `failure` follows the status if there is an error. */
  const onFile =
    (answer: (file: ExportedFile, args: XdrReader) => XdrValue[], failure = [NO_ATTRIBUTES]): RpcProcedure =>
    (args) => {
      const file = handles.resolve(args.readBytes());
      if (!file || !exists(file)) return [STATUS.ESTALE, ...failure];
      try {
        return [STATUS.OK, ...answer(file, args)];
      } catch (error) {
        const { code } = error as NodeJS.ErrnoException;
        if (!code) throw error;
        return [STATUS[code as keyof typeof STATUS] ?? STATUS.EIO, ...failure];
      }
    };
  const issueHandle = (file: ExportedFile): Buffer => {
    const handle = handles.issue(file);
    if (handle) return handle;
    throw Object.assign(new Error('the file is nested too deeply'), { code: 'ENAMETOOLONG' });
  };
  const transferSizes = [MAX_TRANSFER_SIZE, MAX_TRANSFER_SIZE, 4 * KiB];

  return {
    [MOUNT_PROGRAM]: {
      [PROCEDURE.null]: () => [],
      [PROCEDURE.mount]: (args) => {
        const index = names.indexOf(args.readBytes().toString());
        const tree = trees[index];
        // The handle is followed by a list of one kind of authentication.
        return tree ? [STATUS.OK, issueHandle({ index, tree, path: '' }), 1, AUTH_UNIX] : [STATUS.ENOENT];
      },
    },
    // The guest's overlay asks for a file's ACL whenever anyone but its owner uses it, and fails if ACLs are unsupported.
    [ACL_PROGRAM]: {
      [PROCEDURE.null]: () => [],
      // The mask of what was asked for is followed by an empty access ACL and an empty default ACL, of two words each.
      [PROCEDURE.getacl]: onFile((_, args) => [NO_ATTRIBUTES, args.readWord(), 0, 0, 0, 0]),
    },
    [NFS_PROGRAM]: {
      [PROCEDURE.null]: () => [],
      [PROCEDURE.getattr]: onFile(encodeAttributes, []),
      [PROCEDURE.lookup]: onFile((directory, args) => {
        const file = { ...directory, path: directory.tree.lookUp(directory.path, args.readBytes().toString('latin1')) };
        return [issueHandle(file), 1, ...encodeAttributes(file), NO_ATTRIBUTES];
      }),
      // The overlay in the guest checks a file's mode itself, and `ExportedTree` refuses what may not be read.
      [PROCEDURE.access]: onFile((_, args) => [NO_ATTRIBUTES, args.readWord() & READ_ONLY_ACCESS]),
      [PROCEDURE.readlink]: onFile(({ tree, path }) => [NO_ATTRIBUTES, tree.readLink(path)]),
      [PROCEDURE.read]: onFile(({ tree, path }, args) => {
        const { data, isEnd } = tree.read(path, args.readLong(), Math.min(args.readWord(), MAX_TRANSFER_SIZE));
        return [NO_ATTRIBUTES, data.length, Number(isEnd), data];
      }),
      [PROCEDURE.readdir]: onFile(listDirectory),
      // These are the total, free and available bytes, the same for files, and how long they stay so.
      [PROCEDURE.fsstat]: onFile(() => [NO_ATTRIBUTES, 0n, 0n, 0n, 0n, 0n, 0n, 0]),
      // These are the sizes for reads, writes and listings, the largest file, and the precision of times.
      [PROCEDURE.fsinfo]: onFile(() => [
        NO_ATTRIBUTES,
        ...transferSizes,
        ...transferSizes,
        MAX_TRANSFER_SIZE,
        2n ** 62n,
        0,
        1,
        FILE_SYSTEM_PROPERTIES,
      ]),
      // These are the most links, the longest name, and flags that say that names are kept exactly as they are.
      [PROCEDURE.pathconf]: onFile(() => [NO_ATTRIBUTES, 1, 255, 1, 1, 0, 1]),
    },
  };
}

function exists({ tree, path }: ExportedFile): boolean {
  try {
    return Boolean(tree.stat(path));
  } catch {
    return false;
  }
}

/** Answers READDIR. An entry's cookie is the position of the next one. */
function listDirectory(directory: ExportedFile, args: XdrReader): XdrValue[] {
  const { tree, path } = directory;
  const start = Number(args.readLong());
  const verifier = args.readLong();
  let room = Math.min(args.readWord(), MAX_TRANSFER_SIZE) - LISTING_OVERHEAD;
  const names = ['.', '..', ...tree.list(path)];
  const entries: XdrValue[] = [];
  let next = start;
  for (const name of names.slice(start)) {
    room -= ENTRY_OVERHEAD + name.length;
    if (room < 0) break;
    const entryPath = next < 2 ? tree.lookUp(path, name) : `${path}/${name}`;
    entries.push(1, computeFileId(entryPath), Buffer.from(name, 'latin1'), BigInt(++next));
  }
  return [1, ...encodeAttributes(directory), verifier, ...entries, 0, Number(next >= names.length)];
}

/** Encodes `fattr3`. The runner's own files, such as its mirrors and the images that it unpacked, belong to root. */
function encodeAttributes({ index, tree, path }: ExportedFile): XdrValue[] {
  const stats = tree.stat(path);
  const toGuestId = (id: bigint, own: number | undefined): number => (Number(id) === own ? 0 : Number(id));
  const encodeTime = (time: bigint): number[] => [Number(time / NANOSECONDS), Number(time % NANOSECONDS)];
  const linkCount = 1;
  const deviceNumber = 0n;
  return [
    getFileType(stats),
    Number(stats.mode) & 0o7777,
    linkCount,
    toGuestId(stats.uid, process.getuid?.()),
    toGuestId(stats.gid, process.getgid?.()),
    stats.size,
    stats.blocks * 512n,
    deviceNumber,
    BigInt(index + 1),
    computeFileId(path),
    // The access and change times differ between hosts with the same packages, and the modification time does not.
    ...[stats.mtimeNs, stats.mtimeNs, stats.mtimeNs].flatMap(encodeTime),
  ];
}

function getFileType(stats: BigIntStats): number {
  if (stats.isDirectory()) return FILE_TYPE.directory;
  return stats.isSymbolicLink() ? FILE_TYPE.symlink : FILE_TYPE.file;
}
